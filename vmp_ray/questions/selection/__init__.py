"""The choice of psi by a criterion."""

"""How the posterior depends on psi, and where the VMP can be trusted."""

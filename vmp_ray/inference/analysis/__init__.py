"""Questions that a fit answers: sensitivity, and the choice of psi."""

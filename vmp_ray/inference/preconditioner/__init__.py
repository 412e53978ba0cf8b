"""The Gaussian that standardises the posterior for every flow and chain."""

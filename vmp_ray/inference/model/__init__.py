"""Runs a NumPyro model, gives the stages' densities, and refuses unsound models."""

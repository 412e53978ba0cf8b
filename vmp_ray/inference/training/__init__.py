"""Fitting an approximation by stochastic gradients."""

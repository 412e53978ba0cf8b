"""Conditional normalising flows for one block of latent values."""

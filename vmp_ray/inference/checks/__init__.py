"""Measures of how far a fit is from its target."""

"""Draws as named columns and as small summaries. NumPy only."""

"""Corrects a flow's draws, as far as they need it. The model has the last word."""

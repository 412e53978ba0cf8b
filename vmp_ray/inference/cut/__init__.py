"""The cut posterior of a model with upstream draws. Every row of them has the same weight."""

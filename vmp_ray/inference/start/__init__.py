"""The Gaussian from which every flow and chain starts."""

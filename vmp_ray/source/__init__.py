"""A model's source: finding it, storing it, and isolating a live function."""

"""The hyperparameters: each one's distribution, and the region that a fit covers."""

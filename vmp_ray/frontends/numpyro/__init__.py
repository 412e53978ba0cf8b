"""NumPyro models. Handlers and site dicts are seen nowhere else."""

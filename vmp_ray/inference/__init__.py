"""The numerical core: pure JAX and NumPy, with no Ray, W&B or OmegaConf."""

"""Resampling and MCMC.

`chains` runs `hmc` in one of the `spaces`, with the settings that `tuning` finds. The reference is
NumPyro's: `nuts`, with `nested_hmc` for its second stage.
"""

"""Resampling and MCMC: the corrections of a flow's draws, and the NUTS reference."""

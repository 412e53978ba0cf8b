"""Resampling and MCMC: the corrections of a flow's draws, and the NUTS reference.

A correction runs from `corrector` through `stages` to `resampling`, or to `hmc_rounds`,
`hmc_tuning` and `hmc`. The reference is `nuts`, with `nested_hmc` for its second stage.
"""

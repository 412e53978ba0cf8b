"""Notices learning rates that look like cuts in a row, of which only the first is one.

Stage two fits all the local sites together, to all the suspect data untempered. In a chain
A -> B -> C, the data of C therefore reach the local sites of B, whatever C's rate is.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from vmp_ray.errors import doubt
from vmp_ray.inference.model.target import Target


class _Module(NamedTuple):
    """The sites under one learning rate, and the latents that they depend on."""

    rate: str
    sites: tuple[str, ...]
    parents: set[str]  # that they read themselves
    local: set[str]  # those too that they reach through the priors of local sites
    is_linked: bool  # to any shared site


def doubt_chained_cuts(target: Target, reads: Mapping[str, set[str]]) -> None:
    """`reads` has the latents that each site's density reads."""
    modules = [_module(target, reads, rate) for rate in target.weights.temper]
    for upper, lower in itertools.permutations(modules, 2):
        if target.model.hyperparameters.fixed.get(lower.rate) != 1 and _follows(lower, upper):
            data, common = _quoted(lower.sites), _quoted(sorted(upper.local & lower.local))
            doubt(
                f"{upper.rate} and {lower.rate} look like two cuts in a row, but {lower.rate} does "
                f"not cut the feedback from {data} to {common}: stage two fits all the local sites "
                "together, with every rate at 1. For a chain of cuts, fit the modules in turn, and "
                "give each one's export to the next as upstream (docs/upstream.md). If you mean "
                f"the feedback to stay, put {_quoted(upper.sites)} and {data} under one rate"
            )


def _module(target: Target, reads: Mapping[str, set[str]], rate: str) -> _Module:
    sites, local = target.weights.temper[rate], set(target.local_sites)
    parents = set[str]().union(*(reads[site] for site in sites))
    reached = set(parents)
    while more := set[str]().union(*(reads[site] for site in reached & local)) - reached:
        reached |= more
    return _Module(rate, sites, parents, reached & local, bool(reached - local))


def _follows(lower: _Module, upper: _Module) -> bool:
    """Whether it builds on the other's local sites. Two that merely share one are side by side."""
    common = upper.local & lower.local
    if not (common and lower.local - common and upper.is_linked):
        return False
    extends = upper.local == common
    reads_fewer_shared = lower.parents - lower.local < upper.parents - upper.local
    reads_less_directly = lower.parents & common < upper.parents & common
    return extends or reads_fewer_shared or reads_less_directly


def _quoted(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(f"'{name}'" for name in names)

"""Finds the ways in which a hyperparameter leaves a site's density without its normaliser.

A criterion's values can be compared only if the densities that it reads integrate to the same
total at each. The model is run at several values of a hyperparameter, to see what changes.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.inference.numerics.comparing import is_same
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Box

_POINTS, _SPREAD = 3, 0.3  # random values of the latents, so that no ratios agree by chance
_SHARES = (0, 0.3, 0.7, 1)  # of a hyperparameter's range
_SAME_RATIO = 1e-5  # even in float32

Route = Literal["scale", "mask", "multiple", "factor", "data"]


class Leak(NamedTuple):
    hyperparameter: str
    site: str
    route: Route
    is_certain: bool  # if not, the model may supply the normaliser itself


class _Parts(NamedTuple):
    """Of a sample site."""

    scale: Any
    mask: Any
    data: Any
    total: Any  # the log density, without its scale


Runs = list[dict[str, _Parts]]  # at each of the random points


def leaks(problem: Problem, box: Box, site: str | None = None) -> list[Leak]:
    """The leaks of the hyperparameters that are free in the box: in this site, or else in any."""
    model, found = model_of(problem.target), list[Leak]()
    with precision(problem.x64):
        for name, usual, moved in _variations(problem, box):
            changed = [n for n in model.outline if n in usual[0] and site in (None, n)]
            changed = [n for n in changed if _changes(usual, moved, n, _Parts._fields)]
            found += _leaks_of(model, name, changed, usual, moved)
    return found


def is_scale_a_power(problem: Problem, box: Box, site: str) -> bool:
    """Whether a hyperparameter sets the site's `handlers.scale`, which is then no mere weight."""
    model = model_of(problem.target)
    if not model.outline[site].is_weighted:
        return False
    if any(leak.route == "scale" for leak in leaks(problem, box, site)):
        return True
    with precision(problem.x64):
        point, psi = _points(model)[0], np.clip(problem.domain.median, *box)
        held = model.with_fixed(model.hyperparameters.at(psi.tolist()))
        usual = _parts(held, point, psi[:0])[site].scale
        if np.all(usual == 1):
            return False
        for name, value in held.hyperparameters.fixed.items():
            for other in (value / 2, value + 1):
                with suppress(Exception):  # the model need not be defined there
                    changed = held.with_fixed({name: other})
                    if not is_same(usual, _parts(changed, point, psi[:0])[site].scale):
                        return True
    return False


def _variations(problem: Problem, box: Box) -> Iterator[tuple[str, Runs, list[Runs]]]:
    """For each free hyperparameter, the model at the centre and along that one's range."""
    model, centre = model_of(problem.target), np.clip(problem.domain.median, *box)
    compiled, points = quick_jit(partial(_parts, model)), _points(model)

    def runs(psi: np.ndarray) -> Runs:
        return jax.device_get([compiled(point, psi) for point in points])

    for index in np.flatnonzero(box.high > box.low):
        name, moved = problem.domain.names[index], np.tile(centre, (len(_SHARES), 1))
        moved[:, index] = np.interp(_SHARES, (0, 1), (box.low[index], box.high[index]))
        if name.partition("[")[0] not in model.prior_names:  # `powered_widths` knows those
            yield name, runs(centre), list(map(runs, moved))


def _leaks_of(
    model: NumPyroModel, name: str, changed: Sequence[str], usual: Runs, moved: list[Runs]
) -> Iterator[Leak]:
    factors = [
        site
        for site in changed
        if model.outline[site].is_factor and _changes(usual, moved, site, ["total"])
    ]
    # A factor that reads the hyperparameter and no latent may be the normaliser of the others.
    is_bare = all(len({run[site].total.item() for run in usual}) > 1 for site in factors)
    for site in changed:
        if _changes(usual, moved, site, ["scale"]):
            yield Leak(name, site, "scale", is_bare)
        elif _changes(usual, moved, site, ["mask"]):
            yield Leak(name, site, "mask", is_bare)
        elif _changes(usual, moved, site, ["data"]):
            yield Leak(name, site, "data", False)
        elif _is_multiplied(usual, moved, site):
            # It may be a rate in a survival term, whose events are in another site.
            is_alone = all(_is_multiplied(usual, moved, other) for other in changed)
            yield Leak(name, site, "multiple", is_alone)
        elif site in factors:
            yield Leak(name, site, "factor", False)


def _changes(usual: Runs, moved: list[Runs], site: str, parts: Sequence[str]) -> bool:
    return any(
        not is_same(getattr(before[site], part), getattr(after[site], part))
        for runs in moved
        for before, after in zip(usual, runs, strict=True)
        for part in parts
    )


@np.errstate(all="ignore")
def _is_multiplied(usual: Runs, moved: list[Runs], site: str) -> bool:
    """Whether the log density changes by one ratio, whatever the latents are."""
    before = np.array([run[site].total for run in usual])
    ratios = np.array([[run[site].total for run in runs] for runs in moved]) / before
    return np.ptp(before) > 0 and np.allclose(ratios, ratios[:, :1], rtol=_SAME_RATIO, atol=0)


def _points(model: NumPyroModel) -> np.ndarray:
    size = model.outline.layout(model.outline.latents).size
    return np.random.default_rng(0).normal(0, _SPREAD, (_POINTS, size))


def _parts(model: NumPyroModel, joint: Any, psi: Any) -> Mapping[str, _Parts]:
    latents = model.outline.layout(model.outline.latents).split(jnp.asarray(joint))
    return {
        name: _Parts(
            site.get("scale"),
            _masks(site["fn"]),
            site["value"] if site["role"] == "observed" else None,
            jnp.sum(site["fn"].log_prob(site["value"])),
        )
        for name, site in model.sites(latents, psi).items()
        if site["type"] == "sample"
    }


def _masks(fn: Any) -> list[Any]:
    inner = _masks(fn.base_dist) if hasattr(fn, "base_dist") else []
    return [fn._mask, *inner] if isinstance(fn, dist.MaskedDistribution) else inner

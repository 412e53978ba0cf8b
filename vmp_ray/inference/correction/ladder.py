"""Takes the cheapest way to right draws: the bare flow, importance resampling, or chains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.approximation.resampling import resample
from vmp_ray.inference.checks import importance
from vmp_ray.inference.correction.chains import Chains
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.draws.scalars import Draws, as_matrix, varies
from vmp_ray.inference.verdicts import Rung

_DRAWS, _SECONDS = 4096, 0.1  # as the importance check has


class Corrected(NamedTuple):
    draws: Draws
    rung: Rung
    problems: list[str]  # of the chains


def corrected(
    fit: Fitted, psi: np.ndarray, count: int, rng: np.random.Generator, sites: Sequence[str]
) -> Corrected:
    """For a family whose draws are smooth in its noise."""
    rung = rung_for(fit, psi)
    if rung == "flow":
        return Corrected(fit.draws(psi, count, rng, sites), rung, [])
    if rung == "resampling":
        return Corrected(resample(fit, psi, count, rng, sites), rung, [])
    chains = Chains(fit, psi, rng)
    shared = chains.shared(count)
    local = chains.local(shared) if fit.evaluator.family.target.has_two_stages else shared[:, :0]
    draws = fit.evaluator.constrain(psi, shared, local)
    return Corrected({site: draws[site] for site in sites}, rung, chains.problems)


def rung_for(fit: Fitted, psi: np.ndarray) -> Rung:
    first, *later = importance.check(fit, psi)
    checks = first._replace(shift=_visible_shift(fit, psi)), *later
    return verdicts.highest(
        verdicts.rung_for(c.pareto_k, c.efficiency, c.shift, c.impossible) for c in checks
    )


@np.errstate(all="ignore")
def _visible_shift(fit: Fitted, psi: np.ndarray) -> float:
    """The largest W1 distance that stage one's weights put on a value as users read it, in sds."""
    evaluator, approximation = fit
    family = evaluator.family
    noise = family.noise(np.random.default_rng(1), 1, evaluator.budget.scored(_DRAWS, _SECONDS))
    weights, _ = smooth(evaluator.stage_one(approximation, psi[None], noise)[1][0])
    sites = family.target.shared.shapes
    values = as_matrix(evaluator.sample(approximation, psi, noise[0], sites), sites)
    if not np.isfinite(values).all():
        return np.inf
    values = values[:, varies(values.std(axis=0), values, 0)]
    order = np.argsort(values, axis=0)
    excess = np.cumsum(weights[order] - 1 / len(weights), axis=0)[:-1]
    widths = np.diff(np.take_along_axis(values, order, axis=0), axis=0)
    return float(np.max(np.sum(np.abs(excess) * widths, axis=0) / values.std(axis=0)))

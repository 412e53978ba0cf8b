"""Checks a fit against its own target by importance sampling.

Weights for the whole semi-modular posterior would need the unknown p(Y | shared). Stage one is
therefore weighted jointly, and stage two at fixed draws of the shared sites.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference import verdicts
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import probes
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.draws.scalars import varies
from vmp_ray.inference.local.interface import WeightedGroups
from vmp_ray.inference.numerics.budget import ROW, fitting
from vmp_ray.inference.verdicts import Correction, Verdict, WeightSummary

_GROUPS = 16  # shared draws at which stage two is checked
_ROWS = 4  # for each group: 4,096 draws in all, which estimate Pareto k to about 0.1
_VALUES, _SECONDS = 2**21, 0.1  # a large model gets fewer, since every `sample` has a check
_NO_WEIGHT = -1e30  # a log weight that is finite, as softmax needs
_NEGLIGIBLE = 1e-8  # a share of the weight, which can move a marginal by its root at most
_LEAST_NARROWING = 0.1  # of an sd by weighting. Beyond it, a few draws hold all the weight.


class Check(NamedTuple):
    """Of one stage. `WeightSummary` explains the measures."""

    stage: int
    pareto_k: float
    efficiency: float
    shift: float
    impossible: float
    verdict: Verdict
    missed: float = 0.0  # the share of the mass that lies in other modes, if any are known

    def correction(self, draws: int) -> Correction:
        return verdicts.correction_for(
            self.stage, self.efficiency, self.shift, self.impossible, draws
        )


class _Noise(NamedTuple):
    """With the log weights that make it stand for plain noise, in each stage."""

    rows: np.ndarray
    first: np.ndarray
    second: np.ndarray


@lru_cache(maxsize=4)
def _fixed_noise(count: int, size: int, shared: int, fitted: int) -> _Noise:
    plain = np.random.default_rng(0).standard_normal((count, size), dtype=np.float32)
    rows = probes.stretched(plain, fitted)
    parts = rows[:, :fitted], rows[:, shared:fitted] if fitted > shared else rows[:, :fitted]
    return _Noise(rows, *(probes.log_weights(part, fitted) for part in parts))


def _noise(fit: Fitted, most_rows: int) -> _Noise:
    family = fit.evaluator.family
    rows = fitting(_VALUES, _GROUPS * ROW * family.size, 1, most_rows)
    count = _GROUPS * rows * ROW
    if not family.is_small:  # many rows of data are no reason for a weaker check
        count = family.budget.scored(count, _SECONDS) // ROW * ROW
    return _fixed_noise(count, family.size, family.target.shared.size, family.fitted_size)


def check(fit: Fitted, psi: np.ndarray, most_rows: int = _ROWS) -> list[Check]:
    """A check of each stage at one psi. The noise is fixed, so the verdict is repeatable."""
    first, shared = stage_one(fit, psi, most_rows)
    return [first, *stage_two(fit, psi, shared, most_rows)]


def stage_one(fit: Fitted, psi: np.ndarray, most_rows: int = _ROWS) -> tuple[Check, np.ndarray]:
    """With the flow's plain draws of the shared sites."""
    (evaluator, approximation), noise = fit, _noise(fit, most_rows)
    (shared,), log_weights = evaluator.stage_one(approximation, psi[None], noise.rows[None])
    values = evaluator.readable(psi, shared)[None]
    first = summarise(values, log_weights, evaluator.family.fitted_size, noise.first[None])
    return _check(1, first, verdicts.of_weights(first)), shared[probes.is_plain(len(shared))]


def quick_check(fit: Fitted, psi: np.ndarray, draws: int) -> list[Check]:
    """As `check`, but a quarter of its draws settle it if they leave nothing to correct."""
    if fit.evaluator.is_light or fit.evaluator.family.is_small:
        checks = check(fit, psi, most_rows=1)
        if all(stage.correction(draws) == "flow" for stage in checks):
            return checks
    return check(fit, psi)


def stage_two(
    fit: Fitted, psi: np.ndarray, shared: np.ndarray, most_rows: int = _ROWS
) -> list[Check]:
    """At the first few of these shared draws. The list is empty if there is no such stage."""
    (evaluator, approximation), noise = fit, _noise(fit, most_rows)
    if not (groups := evaluator.groups_to_check(approximation, psi, shared, noise.rows, _GROUPS)):
        return []
    if not evaluator.family.local.is_trained:
        return [_check_elements(groups)]
    draws, log_weights = (part[:, 0] for part in groups)
    shape, size = log_weights.shape, draws.shape[-1]
    parents = np.repeat(shared[: shape[0]], shape[1], axis=0)
    values = evaluator.readable(psi, parents, draws.reshape(-1, size)).reshape(*shape, -1)
    found = summarise(values, log_weights, size, noise.second.reshape(shape))
    return [_check(2, found, verdicts.of_weights(found))]


def _check(stage: int, found: WeightSummary, verdict: Verdict) -> Check:
    return Check(stage, found.pareto_k, found.efficiency, found.shift, found.impossible, verdict)


def _check_elements(groups: WeightedGroups) -> Check:
    draws, log_weights = groups
    shared_draws, _, count, size = draws.shape
    pooled = summarise(draws.reshape(-1, count, size), log_weights.reshape(-1, count), size)
    logs = np.nan_to_num(log_weights, nan=_NO_WEIGHT, neginf=_NO_WEIGHT)
    excess = (special.softmax(logs, axis=2) - 1 / count)[..., None] / shared_draws
    scores = (draws - draws.mean(axis=2, keepdims=True)) / draws.std(axis=(0, 2))[:, None]
    shifts = np.abs(np.sum(excess * scores, axis=(0, 2)))
    noise = np.sqrt(np.sum((excess * scores) ** 2, axis=(0, 2)))
    largest = pooled._replace(shift=max(pooled.shift, float(shifts.max())))
    return _check(2, largest, verdicts.of_elements(pooled, shifts, noise))


@np.errstate(all="ignore")
def summarise(
    values: np.ndarray, log_weights: np.ndarray, latents: int, probing: np.ndarray | None = None
) -> WeightSummary:
    """From (groups, n, d) values. Each group has its own unknown normaliser.

    If the noise probed the tails, the shift comes from all draws, and the rest from plain ones.
    """
    finite, count = np.isfinite(log_weights), log_weights.shape[1]
    logs = np.where(finite, log_weights, -np.inf).astype(float)
    plain = np.ones(count, bool) if probing is None else probes.is_plain(count)
    base = np.zeros_like(logs) if probing is None else probing
    before, after = (special.softmax(x, axis=1).ravel() / len(logs) for x in (base, base + logs))
    logs = special.log_softmax(logs[:, plain], axis=1).ravel()
    weights, k = smooth(logs)
    return WeightSummary(
        pareto_k=k,
        efficiency=float(1 / np.sum(weights**2) / len(weights)),
        shift=_largest_shift(values.reshape(len(before), -1), before, after),
        impossible=float(np.mean(~finite[:, plain])),
        log_variance=float(np.var(logs)),
        latents=latents,
        draws=len(weights),
    )


def _largest_shift(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """The W1 distance between two weightings of (n, d) values, in the second one's sds."""
    # A probe with no weight either way may overflow, and must not count.
    kept = np.maximum(before, after) > _NEGLIGIBLE
    columns, before, after = np.ascontiguousarray(values[kept].T), before[kept], after[kept]
    columns = columns[np.isfinite(columns).all(axis=1)]
    offsets = columns - columns[:, :1]  # or the weight that was dropped would count as spread
    old, new = (np.sqrt((offsets - (offsets @ w)[:, None]) ** 2 @ w) for w in (before, after))
    order = np.argsort(columns, axis=1)
    widths = np.diff(np.take_along_axis(columns, order, axis=1), axis=1)
    distances = np.sum(np.abs(np.cumsum((after - before)[order], axis=1)[:, :-1]) * widths, axis=1)
    shifts = distances / np.maximum(new, _LEAST_NARROWING * old)
    return float(np.max(shifts[varies(old, columns, 1)], initial=0)) if kept.any() else np.inf

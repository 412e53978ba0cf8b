"""The gaps at one psi: from the log evidence to a refit's ELBO, and from there to the VMP's."""

from collections.abc import Sequence

import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.gap import mean_and_se, paired_log_weights
from vmp_ray.inference.draws.bridge import Estimate
from vmp_ray.inference.posterior.evidence import log_evidence, stage_two_divergence
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.psi.domain import Point
from vmp_ray.questions.comparison.rows import ElboRow, GapRow, VariantRow
from vmp_ray.store.rows import Row


def _log_weights(
    vmps: Sequence[Fitted], rivals: Sequence[Fitted], psi: Point, seed: int
) -> np.ndarray:
    """(stages, 2, seeds, draws), for the VMP and then its rival."""
    pairs, vector = enumerate(zip(vmps, rivals, strict=False)), np.array(psi, dtype=float)
    return np.stack([paired_log_weights(*pair, vector, seed + n) for n, pair in pairs], axis=2)


@np.errstate(invalid="ignore")
def variant_rows(
    name: str, vmps: Sequence[Fitted], rivals: Sequence[Fitted], psi: Point, seed: int
) -> list[Row]:
    if not rivals:
        return []
    elbos = _log_weights(vmps, rivals, psi, seed).mean(axis=-1)
    return [
        VariantRow(name, stage, rival.mean(), *map(float, mean_and_se(rival - vmp)))
        for stage, (vmp, rival) in enumerate(elbos, 1)
    ]


@np.errstate(invalid="ignore")
def gap_rows(
    vmps: Sequence[Fitted], refits: Sequence[Posterior], psi: Point, seed: int
) -> list[Row]:
    """Stage two's log evidence is a mean over each refit's own shared draws."""
    if not refits:
        return []
    rows, rng = list[Row](), np.random.default_rng([seed, 1])
    stages = _log_weights(vmps, [refit.fit for refit in refits], psi, seed)
    for stage, log_weights in enumerate(stages, 1):
        (vmp, vp), seeds = log_weights.mean(axis=-1), log_weights.shape[1]
        elbo_se = _error(vp, log_weights[1].std(axis=-1) / log_weights.shape[-1] ** 0.5)
        if stage == 1:
            evidence = log_evidence(refits[0], psi, log_weights[1, 0], rng)
            approximation, error = evidence.value - vp, np.hypot(evidence.se, elbo_se)
        else:
            found = [stage_two_divergence(refit, psi, rng) for refit in refits[:seeds]]
            approximation, errors = np.array(found).T
            error = _error(approximation, errors)
            evidence = Estimate(np.mean(vp + approximation), np.hypot(error, elbo_se))
        rows += [
            ElboRow(stage, n, vmp[n], vp[n], vp[n] - vmp[n], approximation[n]) for n in range(seeds)
        ]
        gap, se = map(float, mean_and_se(vp - vmp))
        split = *evidence, approximation.mean(), error
        rows.append(GapRow(stage, vmp.mean(), vp.mean(), gap, se, seeds, *split))
    return rows


def _error(values: np.ndarray, errors: np.ndarray) -> float:
    """Of a mean over seeds. A few can agree by chance, so their Monte Carlo error is a floor."""
    return float(np.fmax(mean_and_se(values)[1], np.linalg.norm(errors) / len(errors)))

"""The log evidence at one psi, and how far a fit's ELBO lies below it, stage by stage.

Each bridges between the fit's draws and those of chains, which reach what the fit leaves out.
"""

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.checks.gap import mean_and_se
from vmp_ray.inference.draws.bridge import Estimate, log_normaliser
from vmp_ray.inference.numerics.budget import ROW
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.chains import LEAST_DRAWS

_SHARED, _CHAINS = 32, 32  # draws at which stage two is bridged, and short chains at each
_ASK = Ask(LEAST_DRAWS)


def log_evidence(
    posterior: Posterior, psi: Point, log_weights: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Stage one's, given the log weights of its flow's draws. It is NaN if chains fail."""
    evaluator, approximation = posterior.fit
    if posterior.affordable(1, "chains", _ASK) != "chains":
        return Estimate()
    if (need := posterior.need(psi)).leaves_out_modes:
        return Estimate()
    with precision(evaluator.x64):
        (joint, mixing, _), _ = posterior.chains(psi, need, posterior.draws(psi, _ASK, rng), _ASK)
    if verdicts.mixing_problems(mixing, verdicts.MIN_ESS):
        return Estimate()
    rows = joint.reshape(-1, joint.shape[-1])
    noise = evaluator.family.noise(rng, len(rows))
    of_chains = evaluator.stage_one_at(approximation, np.array(psi, dtype=float), rows, noise)
    ess = min(mixing.bulk_ess, len(rows))
    return log_normaliser(log_weights, of_chains.reshape(joint.shape[:2]), ess)


def stage_two_divergence(posterior: Posterior, psi: Point, rng: np.random.Generator) -> Estimate:
    """The KL divergence of its flow from stage two, averaged over the flow's shared draws."""
    evaluator, approximation = posterior.fit
    if posterior.affordable(2, "chains", _ASK) != "chains":
        return Estimate()
    vector, family = np.array(psi, dtype=float), evaluator.family
    shared = evaluator.shared(approximation, vector, family.noise(rng, _SHARED))
    starts = np.tile(shared, (_CHAINS, 1))
    if (chains := posterior.local(psi, "chains", starts, _ASK, rng)).problems:
        return Estimate()
    of_chains = evaluator.stage_two_at(approximation, vector, starts, chains.values)
    repeated = np.tile(shared, (4 * ROW, 1))[None]
    _, of_fit = evaluator.stage_two(
        approximation, vector[None], repeated, family.noise(rng, *repeated.shape[:2])
    )
    pairs = zip(of_fit.reshape(-1, _SHARED).T, of_chains.reshape(-1, _SHARED).T, strict=True)
    gaps = [log_normaliser(x, y[None], _CHAINS).value - x.mean(dtype=float) for x, y in pairs]
    return Estimate(*map(float, mean_and_se(np.array(gaps))))

"""Builds a fit's pool, by adding an anchor wherever it is weakest."""

import itertools
import math

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.checks.missed_mode import lies_beyond
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.answer import Ask
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.preconditioner.modes import mixture_at
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.allowance import usual_gradients
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.inference.samplers.resampling import best_first

_MORE, _SECONDS = 1.5, 5  # the whole pool may take so many times its landmarks' work, or so long
_EACH, _LANDMARKS = 1 / 2, 2  # usual budgets: for an anchor, and for the centre and all the ends
_ALONG = 9  # values on each axis
_CORNERS = 32  # at most, and as many values are spread through the domain


def _points(rows: np.ndarray) -> list[Point]:
    return list(dict.fromkeys(map(tuple, rows.tolist())))


def _wanted(posterior: Posterior, problem: Problem) -> list[list[Point]]:
    """The centre, the ends of the axes through it, those axes, and the rest of the domain."""
    domain, warp = problem.domain, posterior.fit.approximation.preconditioner.warp
    centre, count = tuple(problem.psi(problem.middle).tolist()), len(domain.axes)
    along = warp.spread(np.linspace(0, 1, _ALONG)[:, None])
    lines = np.where(np.eye(count, dtype=bool)[:, None], along, centre)
    scattered = domain.even_shares(_CORNERS)
    corners = np.vstack([scattered.round(), np.zeros(count), np.ones(count)])
    if 2**count <= 2 * _CORNERS:
        corners = np.array(list(itertools.product((0, 1), repeat=count)))
    rest = warp.spread(np.vstack([corners, scattered]))
    ends = lines[:, [0, -1]].reshape(2 * count, count)
    return [[centre], _points(ends), _points(lines.reshape(count * _ALONG, count)), _points(rest)]


def cover(posterior: Posterior, problem: Problem, most_anchors: float = math.inf) -> bool:
    """Grows its pool. Says whether it serves the centre and each end, and needs no more anchors.

    Chains in the model's own values give up at the first of those that they cannot serve. A flow
    that needs no chains at any of them gets no pool.
    """
    failures, budget = 0, _LANDMARKS * usual_gradients(posterior.operations)
    for number, values in enumerate(_wanted(posterior, problem)):
        is_landmark = number < 2
        if not (is_landmark or posterior.pool):
            break
        if number == 2:
            budget = min(budget, max(_MORE * posterior.gradients, _SECONDS / posterior.seconds(1)))
        aim = LEAST_DRAWS * (verdicts.SAMPLE_ESS if is_landmark else verdicts.STUDY_ESS)
        lacking = [psi for psi in values if posterior.need(psi).corrections[0] == "chains"]
        while lacking := _unserved(posterior, lacking, aim):
            if posterior.gradients > budget:
                return not (is_landmark or failures)
            if posterior.pool and len(posterior.pool.anchors) >= most_anchors:
                return False
            before, psi = posterior.pool, lacking.pop(0)
            need = posterior.need(psi).of_stages(1)
            rng = np.random.default_rng(len(before.anchors) if before else 0)
            # Its neighbours will add to a later anchor, so that need not give all of the aim.
            ask = Ask(LEAST_DRAWS, is_weighted=True, budget=_EACH, ess=0 if before else aim)
            posterior.stages(psi, need, ask, rng, aim)
            failures += is_landmark and posterior.pool is before
            if failures and not posterior.prefers_noise:
                return False
    return not failures


def reaches_modes(posterior: Posterior, problem: Problem) -> bool:
    """Whether its pool has draws at each mode that holds mass, which no weight can show.

    Gaussians often take a funnel's neck for a second mode, and chains then have no trouble with it.
    """
    modes, pool = posterior.modes, posterior.pool
    if not (modes and pool and posterior.has_modes):
        return True
    fitter, (centre, ends, _, rest) = posterior.programs.fitter(), _wanted(posterior, problem)
    for psi in (*centre, *ends, *rest[:_CORNERS]):
        with precision(problem.x64):
            mixture = mixture_at(modes, fitter, np.array(psi))
        if not mixture:
            return False
        likely = pool.values[
            best_first(pool.log_weights(psi), 2 * LEAST_DRAWS, np.random.default_rng(0))
        ]
        if lies_beyond(likely, mixture, fitter).any():
            return False
    return True


def _unserved(posterior: Posterior, values: list[Point], aim: float) -> list[Point]:
    """The weakest first."""
    if not (pool := posterior.pool):
        return values
    sizes = {}
    for psi in values:
        if (found := pool.at(psi)).problems(aim):
            sizes[psi] = found.ess
    return sorted(sizes, key=sizes.__getitem__)

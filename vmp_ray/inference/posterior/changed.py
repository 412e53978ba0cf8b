"""A fit's posterior under other priors or without some rows, where its latents stay the same.

Such a change is more coordinates at the end of psi, which are 0 for the model as it was fitted.
So the fit's flow and pool serve it as they serve any new value, with one compilation for all.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from vmp_ray.inference.approximation.evaluator import Evaluator, Fitted
from vmp_ray.inference.checks.missed_mode import lies_beyond
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Modes, mixture_at, modes_from
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.inference.samplers.resampling import best_first


class Changed:
    def __init__(self, fitted: Posterior, problem: Problem) -> None:
        """The problem is the fitted one, with alternative priors or groups to leave out."""
        self.problem = problem
        evaluator = Evaluator(problem, fitted.fit.evaluator.family.settings)

        def fitter() -> GaussianFitter:
            with precision(problem.x64):
                return evaluator.family.local.gaussian_fitter()

        programs = type(fitted.programs)(evaluator, cache(fitter))
        pool, modes = fitted.pool, fitted.modes
        if pool:
            anchors = [anchor._replace(psi=self.psi(anchor.psi)) for anchor in pool.anchors]
            pool = programs.pool_of(anchors, pool.log_normalisers)
        if modes:
            modes = modes._replace(psi=np.array(list(map(self.psi, modes.psi.tolist()))))
        fit = Fitted(evaluator, fitted.fit.approximation)
        self.posterior = type(fitted)(fit, programs, modes, pool=pool, has_flow=fitted.has_flow)

    def psi(
        self, values: Sequence[float], alternative: int = 0, without: Sequence[int] = ()
    ) -> Point:
        """The alternatives and the groups are counted from 1."""
        size = self.problem.target.psi_size
        start = [*values, alternative] if self.problem.target.model.has_alternatives else [*values]
        return tuple(map(float, [*start, *without, *[0] * (size - len(start) - len(without))]))

    def require_proper(self, psi: Point) -> None:
        if any(site.is_flat for site in self.problem.target.outline.values()):
            with precision(self.problem.x64):
                self.posterior.programs.fitter().check_proper(np.array(psi))

    def with_rival_modes(self, psi: Point) -> Posterior:
        """The posterior at one alternative, which knows of a mode that its priors may open up.

        A heavy tail can add a mode where the data alone would put a site, far from every draw.
        So a Gaussian fit goes there, with those priors switched off, and then follows them back.
        """
        posterior, off = self.posterior, np.array([psi])
        off[0, len(self.problem.domain.axes)] *= -1
        fitter, known = posterior.programs.fitter(), posterior.modes
        if not (known and fitter.affordable_tries):
            return posterior
        with precision(self.problem.x64):
            freed, _ = fitter.improved(known.best, off, 0)
            modes = modes_from(fitter, [known.at(0), freed], np.array(psi))
            if len(modes.loc) == 1 or self._pool_reaches(modes, psi):
                return posterior
        return replace(posterior, stored_modes=modes, pool=None, has_flow=True)

    def _pool_reaches(self, modes: Modes, psi: Point) -> bool:
        """Gaussians often take a funnel's neck for a second mode."""
        posterior, fitter = self.posterior, self.posterior.programs.fitter()
        if posterior.has_flow or not (pool := posterior.pool):
            return False
        if not (mixture := mixture_at(modes, fitter, np.array(psi))):
            return True
        likely = best_first(pool.log_weights(psi), 2 * LEAST_DRAWS, np.random.default_rng(0))
        return not lies_beyond(pool.values[likely], mixture, fitter).any()

"""What a report shows of a prior: its parameters at each width, and its density."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.model import model_of
from vmp_ray.frontends.numpyro.prior_text import short_text
from vmp_ray.frontends.numpyro.priors import widening
from vmp_ray.frontends.numpyro.refusals.structure import sites_at
from vmp_ray.frontends.numpyro.replay import unwrapped
from vmp_ray.frontends.numpyro.sites import is_flat
from vmp_ray.frontends.numpyro.widths import closed_form
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.hyperparameters import is_width

_DRAWS, _BINS = 20_000, 40  # of a joint prior, whose marginal has no formula


class PriorShapes:
    """At one psi, but with each prior at the width 1."""

    def __init__(self, problem: Problem, psi: np.ndarray) -> None:
        model, self._x64 = model_of(problem.target), problem.x64
        self._widen = widening(model.conventions)
        widths = [n for n, name in enumerate(problem.domain.names) if is_width(name)]
        psi = np.where(np.isin(np.arange(len(psi)), widths), 1.0, psi)
        self._sites = sites_at(model.held_at(psi), x64=self._x64)

    def _law(self, site: str, width: float) -> Any:
        fn = self._sites[site]["fn"]
        return fn if width == 1 else closed_form(self._widen(unwrapped(fn), np.array(width)))

    def texts(self, site: str, widths: Sequence[float]) -> list[str]:
        """With every digit. Each is empty if no family has that prior."""
        with precision(self._x64):
            return [short_text(self._law(site, width), least=0) or "" for width in widths]

    def density(self, site: str, element: int, x: np.ndarray) -> np.ndarray | None:
        """Of one element, at ascending values. None if it is flat, or cannot be worked out."""
        fn, shape = self._sites[site]["fn"], self._sites[site]["value"].shape
        law = unwrapped(fn)

        def at(x: Any) -> Any:
            logs = jnp.where(law.support(x), law.log_prob(x), -jnp.inf)
            return jnp.exp(jnp.broadcast_to(logs, shape).ravel()[element])

        def drawn(key: Any) -> Any:
            return law.expand(shape[: len(shape) - law.event_dim]).sample(key).ravel()[element]

        if is_flat(fn) or marks.mark(self._sites[site], marks.OFFSET) is not None:
            return None
        with precision(self._x64):
            if not law.event_dim:
                return np.nan_to_num(quick_jit(lambda x: jax.lax.map(at, x))(x), posinf=0)
            try:
                keys = jax.random.split(jax.random.key(0), _DRAWS)
                draws = np.asarray(quick_jit(lambda keys: jax.lax.map(drawn, keys))(keys))
            except NotImplementedError:
                return None
        low, high = np.quantile(draws, [0.001, 0.999])
        heights, edges = np.histogram(draws, _BINS, (low, high), density=True)
        return np.interp(x, (edges[1:] + edges[:-1]) / 2, heights, left=0, right=0)

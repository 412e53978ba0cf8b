"""Stage one's density at fixed draws, for many values of psi.

A site whose terms do not read psi is scored once. So a new prior costs only its own site, and a
new learning rate costs one multiplication.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.model.reading import PSI, reads
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.weights import weighted
from vmp_ray.inference.numerics.budget import DrawBudget, fitting
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.psi.domain import Point
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.process.heartbeat import beat

_ROWS = LEAST_DRAWS // 2  # in one call: the fewest that an anchor has
_REMEMBERED = 256  # values of psi: those that a pool is built to cover, and its anchors
_REMEMBERED_VALUES = 2**22

LogDensities = Callable[[Point], np.ndarray]


def sum_of_terms(target: Target, joint: Array, psi: Array, known: Mapping[str, Array]) -> Array:
    """`Target.stage_one_padded`, with no guard for gradients. Some sites' terms may be known."""
    if target.outline.discrete:
        return target.stage_one_padded(joint, psi)
    shared, imputed = jnp.split(joint, [target.shared.size])
    run, powers = target.run(shared, imputed, psi), target.powers(psi)
    powers |= dict.fromkeys(target.local_sites, jnp.where(target.is_cut(psi), 0.0, 1.0))
    total = jnp.where(target.is_cut(psi), -jnp.sum(imputed**2) / 2, 0.0)
    for site in target.outline.sampled:
        term = known[site] if site in known else target.total(run, [site], psi)
        total += weighted(term, powers.get(site))
    return total


class Terms:
    def __init__(self, target: Target, budget: DrawBudget, *, x64: bool) -> None:
        self._target, self._x64 = target, x64
        self._stored = budget.jit(lambda x, psi: budget.map_model(lambda y: self._fixed(y, psi))(x))
        self._density = budget.jit(
            lambda psi, *rows: budget.map_model(lambda x, y: self._at(x, y, psi))(*rows)
        )

    @cached_property
    def _reading_psi(self) -> set[tuple[str, str]]:
        """Pairs of "terms" or "value", and a site."""
        target, outline = self._target, self._target.outline

        def outputs(latents: dict[str, Array], psi: Array) -> dict[tuple[str, str], Array]:
            run = target.model.run(latents, psi)
            terms = {("terms", site): target.total(run, [site], psi) for site in outline.sampled}
            return terms | {("value", site): run.value(site) for site in outline.reported}

        latents = {site: np.zeros(outline[site].fitted_shape) for site in outline.latents}
        with precision(self._x64):
            found = reads(outputs, latents, np.ones(target.psi_size))
        # Discrete latents tie the sites together, and are drawn again at each psi.
        return {key for key, inputs in found.items() if PSI in inputs or outline.discrete}

    def moves(self, site: str) -> bool:
        """Whether a draw's value of this site depends on psi."""
        return ("value", site) in self._reading_psi

    @property
    def _fixed_sites(self) -> list[str]:
        sampled = self._target.outline.sampled
        return [site for site in sampled if ("terms", site) not in self._reading_psi]

    def _fixed(self, joint: Array, psi: Array) -> Array:
        target, joint = self._target.of_draw(joint)
        run = target.run(joint[: target.shared.size], joint[target.shared.size :], psi)
        return jnp.array([target.total(run, [site], psi) for site in self._fixed_sites], float)

    def _at(self, joint: Array, stored: Array, psi: Array) -> Array:
        known = dict(zip(self._fixed_sites, stored, strict=True))
        return sum_of_terms(*self._target.of_draw(joint), psi, known)

    def at_draws(self, values: np.ndarray, psi: Point) -> LogDensities:
        """Of (draws, d) values. Any psi will do for the terms that are stored."""
        count = len(values)
        padded = np.resize(values, (-(-count // _ROWS), _ROWS, values.shape[1]))
        with precision(self._x64):
            chunks = [(x, self._stored(x, np.array(psi))) for x in map(jax.device_put, padded)]

        @lru_cache(maxsize=fitting(_REMEMBERED_VALUES, count, 1, _REMEMBERED))
        def at(psi: Point) -> np.ndarray:
            with precision(self._x64):
                parts = [self._density(np.array(psi), *chunk) for chunk in chunks]
            beat()
            logs = np.concatenate(parts, dtype=float)[:count]
            return np.where(np.isfinite(logs), logs, -np.inf)

        return at

"""Coordinates in which a centred hierarchy has no funnel (Kleppe 2019).

Each value x has a prior with a location m and a scale s, which other latents set. If the rest of
the log density were g x - h x^2 / 2, then x would be normal given those latents, and its standard
score would be free of them. That score is the new coordinate. It is the non-centred form where the
data say little, and the centred form where they say much. Any g and h give the same posterior.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.model.reading import reads
from vmp_ray.inference.model.target import Target

_DEEPEST = 3  # levels of a hierarchy. Each takes another trace of the model.
_NUDGE = 0.05  # of a value's spread, by which its curvature is measured
_ROUNDING = 0.01  # of a standard score, beyond which a position counts as impossible


class Rest(NamedTuple):
    """The g and h of each of the centred values."""

    pull: np.ndarray
    curvature: np.ndarray


class Centring:
    """Of stage one's joint vector, in a model with no local sites."""

    def __init__(self, target: Target) -> None:
        self._target, self._layout = target, target.shared

    @cached_property
    def _levels(self) -> dict[str, int]:
        """Of each site whose scale depends on another latent, counted from 1."""
        target, model = self._target, self._target.model

        def parts(latents: dict[str, Array], psi: Array) -> dict[tuple[str, int], Array]:
            run = model.run(latents, psi)
            found = {s: run.location_and_scale(s) or () for s in latents if s not in model.idle}
            return {(site, n): x for site, pair in found.items() for n, x in enumerate(pair)}

        latents = {site: np.zeros(shape) for site, shape in self._layout.shapes.items()}
        parents, levels = reads(parts, latents, np.ones(target.psi_size)), dict[str, int]()
        for site in latents:
            if above := parents.get((site, 1), set()) & latents.keys():
                level = 1 + max(levels.get(name, 0) for name in above | parents[site, 0])
                if level <= _DEEPEST:
                    levels[site] = level
        return levels

    @cached_property
    def columns(self) -> np.ndarray:
        """Of the centred values, in the joint vector."""
        owners = np.repeat(list(self._layout.shapes), self._layout.sizes)
        return np.flatnonzero(np.isin(owners, list(self._levels)))

    def _priors(self, joint: Array, psi: Array) -> tuple[Array, Array]:
        run = self._target.model.run(self._layout.split(joint), psi)
        pairs = [run.location_and_scale(site) or () for site in self._levels]
        location, scale = (jnp.concatenate([jnp.ravel(x[n]) for x in pairs]) for n in (0, 1))
        return location, scale

    def uncentred(self, position: Array, psi: Array, rest: Rest) -> tuple[Array, Array]:
        """The joint vector at a position, and the log Jacobian. Each pass settles one level."""
        joint, log_jacobian = position, jnp.zeros(())
        for _ in range(max(self._levels.values(), default=0)):
            mean, sd = _conditional(*self._priors(joint, psi), rest)
            joint = self._with(position, mean + sd * self._of(position))
            # A tiny scale rounds each value to its mean, where the density seems far too high.
            error = jnp.abs((self._of(joint) - mean) / sd - self._of(position)).max()
            log_jacobian = jnp.sum(jnp.log(sd)) + jnp.where(error > _ROUNDING, -jnp.inf, 0)
        return joint, log_jacobian

    def _of(self, joint: Array) -> Array:
        values = self._layout.split(joint)
        return jnp.concatenate([values[site].ravel() for site in self._levels])

    def _with(self, joint: Array, centred: Array) -> Array:
        values = self._layout.split(joint) | self._target.outline.layout(self._levels).split(
            centred
        )
        return jnp.concatenate([x.ravel() for x in values.values()])

    def priors_at(self, joint: Array, psi: Array) -> tuple[Array, Array, Array]:
        """Each centred value's location and scale, and the gradient of its own prior."""
        latents = self._layout.split(joint)

        def log_prior(value: Array, site: str) -> Array:
            run = self._target.model.run(latents | {site: value}, psi)
            return jnp.sum(run.terms(site)) + run.log_jacobian(site)

        pulls = [jax.grad(log_prior)(latents[site], site).ravel() for site in self._levels]
        return *self._priors(joint, psi), jnp.concatenate(pulls)

    @np.errstate(all="ignore")
    def fitted(
        self,
        draws: np.ndarray,
        gradients: Callable[[np.ndarray], np.ndarray],
        priors: Callable[[np.ndarray], tuple[np.ndarray, ...]],
        rng: np.random.Generator,
    ) -> tuple[Rest, np.ndarray]:
        """The rest of the density near these draws, and their positions.

        The curvature is Hutchinson's estimate of a Hessian's diagonal. `priors` is `priors_at`.
        The draws are (..., draws, d), and any first axes count separate posteriors.
        """
        values, nudged, positions = draws[..., self.columns], draws.copy(), draws.copy()
        nudges = _NUDGE * values.std(axis=-2, keepdims=True) * rng.choice([-1, 1], values.shape)
        nudged[..., self.columns] += nudges
        location, scale, of_prior = priors(draws)
        pull = gradients(draws)[..., self.columns] - of_prior
        change = gradients(nudged)[..., self.columns] - priors(nudged)[2] - pull
        curvature = np.nan_to_num(np.nanmean(-change / nudges, axis=-2), posinf=0).clip(0)
        pull = np.nanmean(pull + curvature[..., None, :] * values, axis=-2)
        pull = np.nan_to_num(pull, posinf=0, neginf=0)
        rest = Rest(np.where(curvature > 0, pull, 0), curvature)
        mean, sd = _conditional(location, scale, Rest(*(x[..., None, :] for x in rest)))
        positions[..., self.columns] = (values - mean) / sd
        return rest, positions


def _conditional(location: Any, scale: Any, rest: Rest) -> tuple[Any, Any]:
    sd = scale / (1 + rest.curvature * scale**2) ** 0.5
    return location + (rest.pull - rest.curvature * location) * sd**2, sd

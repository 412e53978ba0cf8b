"""Compiles the model's density and gradient, and probes them at a few random points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro.calling import function_failure
from vmp_ray.frontends.numpyro.enumeration import Changes
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.inference.model.contract import FILLS
from vmp_ray.inference.model.gradients import doubt_false_gradients
from vmp_ray.inference.numerics.comparing import is_same
from vmp_ray.inference.numerics.compiling import quick_jit
from vmp_ray.inference.psi.domain import Domain
from vmp_ray.inference.psi.hyperparameters import is_width

_POINTS = 3  # so that a slope is not 0 by chance
_DRAWS = 8  # of the discrete latents at each point, so that two sums do not agree by chance
_JITTER = 0.1  # around a fill, which breaks its symmetry and seldom leaves the support
_QUANTILES = (0.5, 0.2, 0.8)  # of the ranges. One hyperparameter's median may switch another off.
# Far from a point, a term may show that is lost in rounding near it, as a mixture's may be.
_DISTANCES = (0, 3, -3, 30, -30, 1e4, -1e4)
_SAME = 1e-3  # two orders of summing a density agree to this, even in float32


class _Found(NamedTuple):
    terms: dict[str, Array]  # each site's log density
    values: dict[str, Array]  # of the reported sites
    summands: Array  # without the Jacobians, so that a flat direction has no slope at all
    slope: Array
    jacobian_slope: Array

    @property
    def total(self) -> Array:
        return self.summands.sum()


class Probe:
    """Evaluates the untempered density. Its vectors hold every latent value, idle or not."""

    def __init__(self, model: NumPyroModel, domain: Domain, fill: float) -> None:
        self._model, self._domain = model, domain
        self._layout = model.outline.layout(model.outline.latents)
        sampled = model.outline.sampled
        # Once discrete latents are summed out, the density is a single term.
        self._labels = ["the model"] if model.outline.discrete else [f"site '{n}'" for n in sampled]
        self._whole = np.ones(len(self._labels))
        traced = jax.jit(self._evaluate)  # once, for both uses
        self._compiled = quick_jit(traced)
        rng, size = np.random.default_rng(0), self._layout.size
        fills = dict.fromkeys((fill, *FILLS))
        tried = [x + _JITTER * rng.normal(size=size) for x in fills for _ in range(_POINTS)]
        try:
            # Training maps it over draws, which a callback may not allow.
            jax.eval_shape(
                jax.vmap(traced, (0, None, None)), np.array(tried), domain.median, self._whole
            )
            self._points = self._usable([*tried, np.full(size, fill)])
        except InputError:
            raise
        except Exception as error:
            failure = function_failure("the model", model.function, error)
            raise InputError(f"{failure.rstrip('.')}. {self._needs}") from None
        self._check_gradients()

    @property
    def _needs(self) -> str:
        if discrete := self._model.outline.discrete:
            return (
                f"That was while summing out '{discrete[0]}'. Each batch axis of every site must "
                "then be in a numpyro.plate, and the model must broadcast over more axes"
            )
        return "The model must work under jax.grad and jax.vmap"

    def _evaluate(self, vector: Array, psi: Array, weights: Array) -> _Found:
        """The weights pick the terms whose slope is wanted."""
        model = self._model

        def jacobians(vector: Array) -> Array:
            run = model.run(self._layout.split(vector), psi)
            return sum(map(run.log_jacobian, model.outline.latents), jnp.zeros(()))

        def summands(vector: Array) -> tuple[Array, Any]:
            latents = self._layout.split(vector)
            run = model.run(latents, psi)
            terms = {name: jnp.sum(run.terms(name)) for name in model.outline.sampled}
            if model.outline.discrete:
                parts = [model.summed(latents, psi, {})]
            else:
                parts = list(terms.values())
            values = {name: run.value(name) for name in model.outline.reported}
            return jnp.stack(parts).astype(weights.dtype), (terms, values)

        parts, backward, (terms, values) = jax.vjp(summands, vector, has_aux=True)
        slopes = *backward(weights), jax.grad(jacobians)(vector)
        return _Found(terms, values, parts, *slopes)

    def _at(self, vector: np.ndarray, psi: np.ndarray) -> _Found:
        return jax.device_get(self._compiled(vector, psi, self._whole))

    def _check_gradients(self) -> None:
        psi, each = self._domain.median, np.eye(len(self._labels))
        doubt_false_gradients(
            self._layout,
            self._labels,
            lambda x: np.asarray(self._compiled(x, psi, self._whole).summands),
            lambda x: np.array([self._compiled(x, psi, weights).slope for weights in each]),
            [vector for vector, _ in self._points],
        )

    def _usable(self, vectors: list[np.ndarray]) -> list[tuple[np.ndarray, _Found]]:
        usable, unusable = [], set[str]()
        for vector in vectors:
            found = self._at(vector, self._domain.median)
            if np.isfinite(found.total) and np.isfinite(found.slope).all():
                usable.append((vector, found))
            elif np.isfinite(found.total):
                unusable |= {
                    name for name, x in self._by_site(found.slope) if not np.isfinite(x).all()
                }
            if len(usable) == _POINTS:
                break
        if not usable:
            raise InputError(
                f"the log density has no finite gradient in {', '.join(sorted(unusable))}. "
                "Look for a jnp.where or a mask that hides a gap, or the log or square root of 0 "
                "or less. JAX differentiates hidden values too, so replace them with harmless ones"
            )
        return usable

    def _by_site(self, vector: Any) -> Any:
        return self._layout.split(vector).items()

    def idle(self, sites: Mapping[str, Site]) -> dict[str, list[int]]:
        """The model's `idle` values. It refuses a value that is flat for any other reason."""
        slopes = np.array([found.slope for _, found in self._points])
        bends = np.array([found.jacobian_slope for _, found in self._points])
        is_flat = np.all(slopes == 0, axis=0)
        # On a bounded support, the Jacobian alone makes a proper density.
        is_unbounded = (np.ptp(bends, axis=0) == 0) & (len(slopes) > 1)
        idle: dict[str, list[int]] = {}
        for (name, flat), (_, unbounded) in zip(
            self._by_site(is_flat), self._by_site(is_unbounded), strict=True
        ):
            fn = sites[name]["fn"]
            event = tuple(range(np.ndim(sites[name]["value"]) - fn.event_dim, flat.ndim))
            # Part of a bounded event, such as a simplex, still has a posterior.
            masked = (
                flat & _masked_out(fn, flat.ndim) & (unbounded | flat.all(event, keepdims=True))
            )
            if np.any(flat & unbounded & ~masked):
                raise InputError(
                    f"site '{name}' has a flat prior, and no other site depends on all its values, "
                    "so its posterior is improper. Give it a proper prior, or remove it"
                )
            if masked.any():
                idle[name] = np.flatnonzero(masked).tolist()
        self._confirm_unread(idle)
        return idle

    def _confirm_unread(self, idle: Mapping[str, list[int]]) -> None:
        """A step function has no slope either."""
        vector, found = self._points[0]
        for name, indices in idle.items():
            moved = vector.copy()
            dict(self._by_site(moved))[name].flat[indices] -= 2 * max(FILLS)
            if not np.isclose(
                self._at(moved, self._domain.median).total, found.total, rtol=_SAME**2, atol=_SAME
            ):
                raise InputError(
                    f"site '{name}' has masked values, which have no prior, and the model reads "
                    "them with no gradient. Remove the mask"
                )

    def check_hyperparameters(self) -> None:
        """One that changes only a deterministic site still changes the draws."""
        domain, (vector, _) = self._domain, self._points[0]
        settings = domain.quantiles(np.full((len(domain.axes), len(_QUANTILES)), _QUANTILES).T)
        for index, axis in enumerate(domain.axes):
            is_prior_width = axis.name in self._model.prior_names and is_width(axis.name)
            if axis.name in self._model.hyperparameters.rates or is_prior_width:
                continue
            moved = (
                (vector + distance, psi, np.where(np.arange(len(psi)) == index, value, psi))
                for distance in _DISTANCES
                for psi in settings
                for value in (axis.low, axis.high, *settings[:, index])
            )
            if all(is_same(self._at(x, a), self._at(x, b)) for x, a, b in moved):
                raise InputError(changes_nothing(axis.name))

    def check_summing(self) -> None:
        """Held to one value each, the discrete latents must give the model's plain density."""
        model, points = self._model, self._points * _DRAWS

        @quick_jit
        def both(vector: Array, psi: Array, seed: Array) -> tuple[Array, Array]:
            latents = self._layout.split(vector)
            drawn = model.draw_discrete(latents, psi, {}, jax.random.key(seed))
            run = model.run(latents | drawn, psi)
            plain = sum((jnp.sum(run.terms(name)) for name in model.outline.sampled), jnp.zeros(()))
            return plain, model.enumeration(latents, psi, Changes(clamped=drawn)).log_density()

        try:
            plain, summed = np.transpose(
                [both(x, self._domain.median, seed) for seed, (x, _) in enumerate(points)]
            )
        except Exception as error:
            failure = function_failure("the model", model.function, error)
            raise InputError(f"{failure.rstrip('.')}. {self._needs}") from None
        if not np.allclose(plain, summed, rtol=_SAME**2, atol=_SAME):
            discrete = ", ".join(model.outline.discrete)
            raise InputError(
                f"summing out {discrete} changes the model's density, so its "
                "code mixes up the axes that NumPyro adds for their values. Do not sum, reshape or "
                "index along a plate that holds a discrete latent, and index by it with Vindex. "
                "A scan cannot read a discrete latent from outside it"
            )


def changes_nothing(name: str) -> str:
    return (
        f"hyperparameters.{name} changes no density in the model, so every value would give the "
        "same posterior. Check its spelling and that the model uses it, or remove it"
    )


def _masked_out(fn: Any, ndim: int) -> Any:
    """Which of a site's values its masks leave out, to broadcast against that many axes."""
    out: Any = np.False_
    while isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution | dist.Independent):
        if isinstance(fn, dist.MaskedDistribution):
            mask = np.asarray(fn._mask, dtype=bool)
            out = out | ~mask.reshape(mask.shape + (1,) * min(fn.event_dim, ndim - mask.ndim))
        fn = fn.base_dist
    return out

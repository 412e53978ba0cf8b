"""Runs the model at posterior draws, for its sites' densities and for predictions."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import call
from vmp_ray.frontends.numpyro.handler import ROLE, Assign, Site
from vmp_ray.frontends.numpyro.joint import can_extend, extended
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.sites import is_factor, pointwise_log_density, running_alone
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.upstream import ROW
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks

_VALUES, _MOST_ROWS = 2**21, 256  # in one compiled call
_WRAPPERS = dist.Independent, dist.MaskedDistribution, dist.ExpandedDistribution

Reader = Callable[[dict[str, Site], Array], Any]  # of the sample sites, and a random key


@dataclass(frozen=True)
class Replay:
    model: NumPyroModel
    data: Mapping[str, Any] | None = None  # if they are not the fitted ones

    def sites(self, draw: Mapping[str, Any], psi: Any, key: Array) -> dict[str, Site]:
        model = self.model.at_row(draw[ROW]) if self.model.upstream else self.model
        with running_alone(), handlers.trace() as trace, _Drawn(draw, key):
            call(*model.call_at(psi, self.data))
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    def _size(self, draw: Mapping[str, Any], psi: np.ndarray) -> int:
        """Of one run. A covariance matrix, say, far outweighs its site's values."""

        def arrays(draw: Mapping[str, Any]) -> list[Any]:
            sites = self.sites(draw, psi, jax.random.key(0)).values()
            parts = jax.tree.leaves([(site["value"], site["fn"]) for site in sites])
            return [part for part in parts if isinstance(part, Array)]

        largest = max(math.prod(part.shape) for part in jax.eval_shape(arrays, draw))
        return max(largest, sum(math.prod(site.shape) for site in self.model.outline.values()))

    def map(self, read: Reader, draws: Draws, psi: np.ndarray, seed: int = 0) -> Any:
        """What is read from the model at each draw, along a new first axis."""
        latents = self.model.outline.drawn

        def one(psi: Array, key: Array, number: Array, *values: Array) -> Any:
            inner, outer = jax.random.split(jax.random.fold_in(key, number))
            return read(self.sites(dict(zip(latents, values, strict=True)), psi, inner), outer)

        arrays = [draws[name] for name in latents]
        batch = fast_jit(jax.vmap(one, (None, None, 0, *[0] * len(arrays))))
        count, size = len(arrays[0]), self._size({n: draws[n][0] for n in latents}, psi)
        rows = min(fitting(_VALUES, size, 1, _MOST_ROWS), count)
        return in_chunks(partial(batch, psi, jax.random.key(seed)), rows, np.arange(count), *arrays)


def densities(sites: dict[str, Site], _: Array) -> dict[str, Array]:
    """Of each point, with no tempering."""
    return {name: pointwise_log_density(site) for name, site in sites.items()}


def observed(sites: Mapping[str, Site]) -> dict[str, Site]:
    return {n: site for n, site in sites.items() if site["is_observed"] and not is_factor(site)}


def unwrapped(fn: Any) -> Any:
    """The distribution of each element, with no mask."""
    return unwrapped(fn.base_dist) if isinstance(fn, _WRAPPERS) else fn


def counted(site: Site) -> Any:
    """Which of a site's values no mask hides. With no mask, it is plain True."""
    fn = site["fn"]
    kept: Any = True
    while isinstance(fn, _WRAPPERS):
        if isinstance(fn, dist.MaskedDistribution):
            kept &= jnp.reshape(fn._mask, jnp.shape(fn._mask) + (1,) * fn.event_dim)
        fn = fn.base_dist
    return kept


def key_of(key: Array, name: str) -> Array:
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


class _Drawn(Assign):
    """Takes constrained values. Elements that new rows have added are drawn from their prior."""

    def __init__(self, draw: Mapping[str, Any], key: Array) -> None:
        super().__init__(draw, 0.0)
        self._fresh = key

    def _at_step(self, site: Site, given: Array, index: Any, length: int) -> Array:
        if length == len(given):
            return given[index]
        fresh = self._prior_draw(site, jax.random.fold_in(self._fresh, index))
        return jnp.where(index < len(given), given[jnp.minimum(index, len(given) - 1)], fresh)

    def _value(self, site: Site, given: Any, *, is_inside: bool = False) -> Any:
        site["infer"], fn = site["infer"] | {ROLE: "drawn"}, site["fn"]
        shape = fn.shape(site["kwargs"].get("sample_shape", ()))
        if given is not None and given.shape == shape:
            return marks.unreported(site, given)
        law = unwrapped(fn)
        free = len(shape) - law.event_dim  # the axes along which its elements are independent
        if given is not None and can_extend(law, given.shape, shape):
            return extended(law, given, key_of(self._fresh, site["name"]))
        if given is None or given.ndim != len(shape) or given.shape[free:] != shape[free:]:
            raise InputError(_cannot_grow(site))
        return self._prior_draw(site, self._fresh).at[tuple(map(slice, given.shape))].set(given)

    def _prior_draw(self, site: Site, key: Array) -> Array:
        shape = site["kwargs"].get("sample_shape", ())
        try:
            return site["fn"].sample(key_of(key, site["name"]), shape)
        except NotImplementedError:
            raise InputError(_cannot_grow(site)) from None


def _cannot_grow(site: Site) -> str:
    return (
        f"the new rows add values to the latent site '{site['name']}', and these cannot be drawn "
        "from its prior one by one. Fit the model again with those rows, and their outcome masked"
    )

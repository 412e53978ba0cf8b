"""Lets NumPyro sum out discrete latents. It gives each a first axis, which PyTensor's Ops refuse.

So a site is evaluated once for each value, with every element of that latent at the same one. That
is right if each point reads only its own element, which the refusals make sure of.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from vmp_ray.frontends.pymc.graph import Variable


class Enumerated(NamedTuple):
    values: Array  # along its first axis. The others have length 1.
    shape: tuple[int, ...]  # of the latent


@contextmanager
def in_plates(shape: tuple[int, ...]) -> Iterator[None]:
    """Axes of the same length and place are the same plate, as they are to broadcasting."""
    with ExitStack() as stack:
        for place, size in enumerate(reversed(shape), 1):
            stack.enter_context(numpyro.plate(f"({size} along axis -{place})", size, dim=-place))
        yield


def over_values(
    terms: Callable[[Mapping[Variable, Any]], Array], latents: Mapping[Variable, Enumerated]
) -> Array:
    """The terms at every combination of the latents' values, each along its own axis."""
    if not latents:
        return terms({})
    (variable, (values, shape)), *others = latents.items()

    def at(value: Array) -> Array:
        whole = {variable: jnp.full(shape, value)}
        found = over_values(lambda given: terms(whole | dict(given)), dict(others))
        return found.reshape((1,) * (values.ndim - found.ndim) + found.shape)

    return jnp.swapaxes(jax.vmap(at)(values.ravel()), 0, -values.ndim)[0]


class Given(dist.Distribution):
    """A distribution whose parameters read enumerated latents."""

    def __init__(
        self, law: Callable[[Mapping[Variable, Any]], Any], latents: Mapping[Variable, Enumerated]
    ) -> None:
        self._law, self._latents = law, latents
        self.first = law(
            {x: jnp.full(shape, all_.ravel()[0]) for x, (all_, shape) in latents.items()}
        )
        self.has_enumerate_support = self.first.has_enumerate_support
        axes = (latent.values.shape for latent in latents.values())
        batch = jnp.broadcast_shapes(self.first.batch_shape, *axes)
        super().__init__(batch, self.first.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.first.support

    def enumerate_support(self, expand: bool = True) -> Array:
        values = self.first.enumerate_support(False).reshape(-1, *(1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values

    def log_prob(self, value: Any, *_: Any) -> Array:
        return over_values(lambda given: self._law(given).log_prob(value), self._latents)

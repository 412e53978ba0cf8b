"""Puts other priors in the place of a model's own: for good, or by a switch in psi."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.marks import Restricted
from vmp_ray.frontends.numpyro.sites import elementwise

_FREED = 1e-4  # the power of a prior that is switched off

NewPrior = Callable[[Mapping[str, Any]], Any]  # from the earlier sites' values, to a distribution
Priors = Mapping[str, NewPrior]  # by site


class _WithEarlier(Messenger):
    def __enter__(self) -> Any:
        self._earlier: dict[str, Any] = {}
        return super().__enter__()

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self._earlier[msg["name"]] = msg["value"]


class Replace(_WithEarlier):
    def __init__(self, model: Callable[..., Any], priors: Priors) -> None:
        self._priors = priors
        super().__init__(model)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self._priors:
            new = self._priors[msg["name"]](self._earlier)
            msg["fn"] = _in_place_of(msg["fn"], new, msg["name"])


class Switch(_WithEarlier):
    """Alternative n, counted from 1, applies where `chosen` is n. At -n its priors are flat.

    Each must keep the supports of the priors that it replaces.
    """

    def __init__(self, model: Callable[..., Any], alternatives: Sequence[Priors], chosen: Any):
        self._alternatives, self._chosen = alternatives, chosen
        super().__init__(model)

    def process_message(self, msg: Site) -> None:
        name = msg.get("name", "")
        if msg["type"] != "sample" or not any(name in priors for priors in self._alternatives):
            return
        written, joined = elementwise(msg["fn"])
        others = {
            number: _in_place_of(written, priors[name](self._earlier), name)
            for number, priors in enumerate(self._alternatives, 1)
            if name in priors
        }
        msg["fn"] = Switched(written, others, self._chosen).to_event(joined)


class Switched(dist.Distribution):
    """It has the written prior's draws, which only ever guide a search or a grid."""

    def __init__(self, written: Any, others: Mapping[int, Any], chosen: Any) -> None:
        self.written, self._others, self._chosen = written, others, chosen
        super().__init__(written.batch_shape, written.event_shape)

    @property
    def support(self) -> Any:
        return self.written.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.written.sample(key, sample_shape)

    def log_prob(self, value: Any, *_: Any) -> Array:
        def term(fn: Any, is_on: Any) -> Array:
            """One that is off may overflow, and must then pass no gradient."""
            guarded = jnp.where(is_on, value, jax.lax.stop_gradient(value))
            return jnp.where(is_on, fn.log_prob(guarded), 0.0)

        number = jnp.abs(self._chosen)
        total = sum(term(fn, number == n) for n, fn in self._others.items())
        is_written = jnp.all(number != np.array([*self._others]))
        return term(self.written, is_written) + jnp.where(self._chosen < 0, _FREED, 1) * total


def _in_place_of(old: Any, new: Any, name: str) -> Any:
    """With the old one's shapes, and with any mask that hides some of its elements."""
    if isinstance(old, dist.MaskedDistribution) and old._mask is not False:
        return _in_place_of(old.base_dist, new, name).mask(old._mask)
    if isinstance(old, Restricted):
        return Restricted(_in_place_of(old.base_dist, new, name), old.within)
    new, shape = elementwise(new)[0], old.shape()
    batch = shape[: len(shape) - new.event_dim]
    sizes = zip(reversed(new.batch_shape), reversed(batch), strict=False)
    if new.event_dim > old.event_dim:
        raise InputError(
            f"the new prior of '{name}' ties together values that the model draws one by one. Give "
            "it a prior for each, or change the model under arguments"
        )
    if (
        shape[len(batch) :] != new.event_shape
        or len(new.batch_shape) > len(batch)
        or any(n not in (1, m) for n, m in sizes)
    ):
        raise InputError(
            f"the new prior of '{name}' is for values of shape {new.shape()}, which does not fit "
            f"that site, of shape {shape}"
        )
    return new.expand(batch).to_event(old.event_dim - new.event_dim)

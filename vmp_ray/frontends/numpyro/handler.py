"""The NumPyro handler that gives each latent its value, inside `scan` and `cond` too."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.distributions import biject_to
from numpyro.primitives import _PYRO_STACK, Messenger

from vmp_ray.errors import InputError

Site = dict[str, Any]  # NumPyro's record of one statement
RANDOM_KEY = "(random key)"  # its name among the given values, which no site is likely to have
ROLE = "vmp_ray_role"  # in a site's `infer`, which survives the end of a scan


class Assign(Messenger):
    """Maps each continuous latent onto its support as the model reaches it.

    A support that depends on earlier latents is therefore always the current one. `given` has
    their unconstrained values, and the plain values of discrete latents and of parameters.
    Nothing is ever drawn: a model that asks for a random key gets a constant, and the refusals
    make sure that nothing depends on it.
    """

    def __init__(self, given: Mapping[str, Any], fill: float, *, enumerates: bool = False) -> None:
        self._given, self._fill, self._enumerates = given, fill, enumerates
        super().__init__()

    def process_message(self, msg: Site) -> None:
        kind = msg["type"]
        if kind == "sample":
            self._sample(msg)
        elif kind == "control_flow":
            msg["kwargs"]["rng_key"] = self._key()
            inside = partial(self._inside, msg, _scopes())
            msg["kwargs"]["substitute_stack"].append(("substitute", inside))
        elif kind == "prng_key" and msg["value"] is None:
            msg["value"] = self._key()
        elif kind == "param" and msg["value"] is None:
            msg["value"] = self._given.get(msg["name"])
            msg["is_unfitted"] = msg["args"][0] is not None  # a module first asks, with no value
        elif kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise InputError(
                f"plate '{msg['name']}' subsamples the data. Remove its subsample_size"
            )

    def _key(self) -> Array:
        return jax.random.wrap_key_data(self._given.get(RANDOM_KEY, np.zeros(2, np.uint32)))

    def _sample(self, site: Site) -> None:
        if site["value"] is None:
            site["value"] = self._value(site, self._given.get(site["name"]))
        else:
            # NumPyro checks NumPy data with NumPy, which fails if a latent bounds their support.
            site["value"] = jnp.asarray(site["value"])
        site["role"] = site["infer"].get(ROLE, "observed" if site["is_observed"] else "substituted")
        if site["role"] == "latent":
            site["unconstrained"], site["log_jacobian"] = site["intermediates"]
            site["intermediates"] = []

    def _value(self, site: Site, given: Any, *, is_inside: bool = False) -> Any:
        """What else we need to know travels in the fields that a scan stacks, or keeps."""
        fn, name = site["fn"], site["name"]
        shape = fn.shape(site["kwargs"].get("sample_shape", ()))
        if fn.support.is_discrete:
            if not fn.has_enumerate_support:
                raise InputError(_not_enumerable(name))
            site["infer"] = site["infer"] | {ROLE: "discrete", "enumerate": "parallel"}
            if self._enumerates:
                return None
            return jnp.zeros(shape, int) if given is None else given
        try:
            transform = biject_to(fn.support)
        except NotImplementedError:
            raise InputError(
                f"site '{name}' has the support {fn.support}, which has no unconstrained form. "
                "Reparameterise it, for example with handlers.reparam and ProjectedNormalReparam"
            ) from None
        shape = transform.inverse_shape(shape)
        free = jnp.full(shape, self._fill, float) if given is None else given
        # Only there, since quadrature gives its sites other shapes on purpose.
        if is_inside and not self._enumerates and free.shape != shape:
            raise InputError(_too_deep(name))
        value = transform(free)
        site["infer"] = site["infer"] | {ROLE: "latent"}
        site["intermediates"] = [free, jnp.asarray(transform.log_abs_det_jacobian(free, value))]
        return value

    def _inside(self, flow: Site, prefix: str, site: Site) -> Any:
        """For one step of a scan, or a branch of a cond. `_sample` sees the whole site later."""
        is_scan = flow["fn"] is scan_wrapper
        if site["type"] != "sample":
            return None
        if site["value"] is not None:
            if is_scan:
                _refuse_forecasts(flow, site)
            return None
        given = self._given.get(prefix + site["name"])
        if is_scan and given is not None:
            step, (*_, is_reversed) = site["infer"].get("_scan_current_index"), flow["args"]
            if step is None:
                raise InputError(_too_deep(site["name"]))
            index = len(given) - 1 - step if is_reversed else step
            given = self._at_step(site, jnp.asarray(given), index, scan_length(flow))
        return self._value(site, given, is_inside=True)

    def _at_step(self, site: Site, given: Array, index: Any, length: int) -> Array:
        return given[index]


def scan_length(flow: Site) -> int:
    _, _, inputs, length, _ = flow["args"]
    return len(jax.tree.leaves(inputs)[0]) if length is None else length


def _scopes() -> str:
    """What the scopes around a scan will put before the names inside it."""
    scopes = (handler for handler in _PYRO_STACK if isinstance(handler, handlers.scope))
    return "".join(f"{s.prefix}{s.divider}" for s in scopes if "sample" not in s.hide_types)


def _refuse_forecasts(flow: Site, site: Site) -> None:
    """NumPyro fills the steps beyond a condition's data with draws, and calls them observed."""
    for _, data in flow["kwargs"]["substitute_stack"]:
        shape = np.shape(data.get(site["name"], ())) if isinstance(data, dict) else ()
        if len(shape) > len(site["fn"].shape()) and 0 < shape[0] < scan_length(flow):
            raise InputError(
                f"site '{site['name']}' has data for {shape[0]} of its scan's {scan_length(flow)} "
                "steps, and the rest would be drawn once and taken for data. Scan over the data "
                "alone, or mark the other steps with obs_mask"
            )


def _not_enumerable(name: str) -> str:
    remedy = (
        "Use handlers.mask in place of obs_mask, which leaves the gaps out"
        if name.endswith("_unobserved")
        else "Sum it out (for example with numpyro.factor), or pass its data as obs=. If it has "
        "few values, give it a Categorical or Bernoulli prior, in a plate in place of to_event"
    )
    return f"site '{name}' is a discrete latent that NumPyro cannot enumerate. {remedy}"


def _too_deep(name: str) -> str:
    return (
        f"site '{name}' is a latent in a scan or cond that is itself inside a scan. "
        "Sample it outside the inner one, and pass it in"
    )

"""Sums a model's discrete latents out with funsor, and draws them given the continuous ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import Messenger

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro.calling import call
from vmp_ray.frontends.numpyro.handler import Assign, Site, scan_length
from vmp_ray.frontends.numpyro.sites import running_alone
from vmp_ray.inference.model.contract import SiteWeights
from vmp_ray.inference.model.weights import weighted

_EARLIER = "_PREV_"  # NumPyro unrolls a scan's first steps, and marks their names with this
_EXCLUDED = -1e10  # a log density that no sum notices, where minus infinity could give NaN


@dataclass(frozen=True)
class Changes:
    """To the sites' log densities before the sum, by site."""

    weights: SiteWeights = field(default_factory=dict)
    clamped: Mapping[str, Array] = field(default_factory=dict)  # the one value that a latent takes
    tilts: Mapping[str, Array] = field(default_factory=dict)  # times a latent's value, are added


@dataclass(frozen=True)
class Enumeration:
    model: Callable[..., Any]
    arguments: Mapping[str, Any]
    continuous: Mapping[str, Array]  # unconstrained
    changes: Changes
    plate_depth: int

    def _run(self) -> None:
        with _Change(self.changes), Assign(self.continuous, 0.0, enumerates=True):
            call(self.model, self.arguments)

    def log_density(self) -> Array:
        """Without the continuous latents' Jacobians."""
        from numpyro.contrib import funsor  # slow to import, and seldom needed

        with running_alone():
            return funsor.log_density(funsor.enum(self._run, -1 - self.plate_depth), (), {}, {})[0]

    def draw(self, shapes: Mapping[str, tuple[int, ...]], key: Array) -> dict[str, Array]:
        """Jointly. The slope in a latent's tilt is its value."""
        from vmp_ray.frontends.numpyro.sampling_sums import sampling_sums

        def tilted(tilts: Mapping[str, Array]) -> Array:
            with running_alone(), sampling_sums(key):
                return replace(self, changes=replace(self.changes, tilts=tilts)).log_density()

        slopes = jax.grad(tilted)({name: jnp.zeros(shape) for name, shape in shapes.items()})
        # A sum that escaped would give a mean. No latent takes -1, so the model's trial fails.
        return {name: jnp.where(x % 1 == 0, x, -1).astype(int) for name, x in slopes.items()}


class _Change(Messenger):
    def __init__(self, changes: Changes) -> None:
        self._changes, self._unrolled = changes, 0
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            if msg["fn"] is not scan_wrapper or msg["args"][-1]:
                raise InputError(
                    "NumPyro cannot sum discrete latents out of a model that has a cond or a "
                    "reversed scan. Use jnp.where, or reverse the data"
                )
            length = scan_length(msg)
            self._unrolled = max(min(2 * min(msg["kwargs"]["history"], length) - 1, length), 0)
        if msg["type"] != "sample":
            return
        name, earlier = msg["name"], 0
        while name.startswith(_EARLIER):
            name, earlier = name.removeprefix(_EARLIER), earlier + 1
        unrolled = self._unrolled

        def at_these_steps(whole: Array, points: Array) -> Array:
            """Time comes first, then the enumerated axes, then the plates."""
            if earlier:
                return whole[unrolled - earlier]
            if not msg.get("_control_flow_done"):
                return whole
            rest = whole[unrolled:]
            return rest.reshape(len(rest), *[1] * (points.ndim - rest.ndim), *rest.shape[1:])

        def changed(points: Array, value: Array) -> Array:
            weight: Any = self._changes.weights.get(name)
            points = weighted(points, at_these_steps(weight, points) if np.ndim(weight) else weight)
            if (only := self._changes.clamped.get(name)) is not None:
                points = jnp.where(value == at_these_steps(only, points), points, _EXCLUDED)
            if (tilt := self._changes.tilts.get(name)) is not None:
                points = points + value * at_these_steps(tilt, points)
            return points

        msg["fn"] = _Changed(msg["fn"], changed)


class _Changed:
    """A distribution, but for its log density."""

    def __init__(self, base: Any, change: Callable[[Array, Array], Array]) -> None:
        self._base, self._change = base, change

    def __getattr__(self, name: str) -> Any:
        return getattr(self._base, name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._base(*arguments, **options)

    def log_prob(self, value: Array, *_: Any) -> Array:
        return self._change(jnp.asarray(self._base.log_prob(value)), value)

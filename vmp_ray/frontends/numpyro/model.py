"""A NumPyro model with its arguments. It meets `contract.Model`, which describes that part."""

import copy
import itertools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.frontends.numpyro.calling import arguments_of, as_argument
from vmp_ray.frontends.numpyro.enumeration import Changes, Enumeration
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.keywords import reads_keyword
from vmp_ray.frontends.numpyro.outline import outline_of
from vmp_ray.frontends.numpyro.priors import Revise
from vmp_ray.frontends.numpyro.replacing import Priors, Switch
from vmp_ray.frontends.numpyro.run import NumPyroRun
from vmp_ray.frontends.numpyro.sites import run_model
from vmp_ray.frontends.numpyro.upstream import Given, data_at, with_upstream_sites
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.model.contract import Latents, SiteWeights
from vmp_ray.inference.model.outline import Outline
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.upstream import Upstream
from vmp_ray.inference.psi.hyperparameters import Hyperparameters, is_width


@dataclass(frozen=True, eq=False)
class NumPyroModel:
    function: Callable[..., Any]
    data: Mapping[str, Any] = field(default_factory=dict)
    hyperparameters: Hyperparameters = field(default_factory=Hyperparameters)
    constants: Mapping[str, Any] = field(default_factory=dict)  # passed as they are
    idle: Mapping[str, Sequence[int]] = field(default_factory=dict)
    conventions: Conventions = field(default_factory=Conventions)
    is_as_written: bool = False  # if set, the names of priors change nothing
    alternatives: Sequence[Priors] = ()
    upstream: Upstream | None = None
    row: Any = None  # of the upstream draws

    @cached_property
    def outline(self) -> Outline:
        found = []
        psi = jax.ShapeDtypeStruct((self._psi_size,), jnp.result_type(float))
        jax.eval_shape(lambda psi: found.append(outline_of(self.sites({}, psi), self.idle)), psi)
        return found[0]

    @cached_property
    def prior_names(self) -> list[str]:
        """Not those that the model itself reads."""
        names, rates = self.hyperparameters.names, self.hyperparameters.rates
        dotted = [name for name in names if "." in name and name not in rates]
        if not arguments_of(self.function)[1]:
            return dotted
        return [
            name
            for name in dotted
            if not reads_keyword(self.function, self._offered, self._psi_size, name)
        ]

    @property
    def has_alternatives(self) -> bool:
        return bool(self.alternatives)

    def at_row(self, row: Any) -> Self:
        """A copy, which keeps its outline."""
        object.__setattr__(model := copy.copy(self), "row", row)
        return model

    def with_data(self, data: Mapping[str, Any], renewed: Collection[str] = ()) -> Self:
        idle = {name: indices for name, indices in self.idle.items() if name not in renewed}
        return replace(self, data=data, idle=idle)

    def run(self, latents: Latents, psi: Any) -> NumPyroRun:
        return NumPyroRun(self.sites(latents, psi))

    def summed(self, latents: Latents, psi: Any, weights: SiteWeights) -> Array:
        return self.enumeration(latents, psi, Changes(weights)).log_density()

    def draw_discrete(
        self, latents: Latents, psi: Any, weights: SiteWeights, key: Array
    ) -> dict[str, Array]:
        shapes = {name: self.outline[name].shape for name in self.outline.discrete}
        return self.enumeration(latents, psi, Changes(weights)).draw(shapes, key)

    # The rest is for this front end alone.

    def with_fixed(self, values: Mapping[str, float]) -> Self:
        """These hyperparameters are held at these values."""
        before = self.hyperparameters
        amortised = tuple(name for name in before.amortised if name not in values)
        after = replace(before, amortised=amortised, fixed={**before.fixed, **values})
        return replace(self, hyperparameters=after)

    def held_at(self, psi: np.ndarray) -> Self:
        """With nothing to vary. A width of 1 is dropped, since it would hide a prior's family."""
        before = self.hyperparameters
        fixed = {
            name: value
            for name, value in before.at(psi.tolist()).items()
            if not (name in self.prior_names and is_width(name) and value == 1)
        }
        return replace(self, hyperparameters=replace(before, amortised=(), fixed=fixed))

    def call_at(
        self, psi: Any, data: Mapping[str, Any] | None = None
    ) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The model with its priors at psi, and its arguments: with its own data, or with these."""
        arguments = self._offered(psi, data)
        priors = {name: arguments.pop(name) for name in self.prior_names}
        function = self.function
        if self.upstream:
            function = Given(function, self.upstream, self.row)
        if priors and not self.is_as_written:
            function = Revise(function, priors, self.conventions)
        if self.alternatives:
            function = Switch(function, self.alternatives, psi[self._psi_size - 1])
        return function, arguments

    def statements(self, given: Mapping[str, Any], psi: Any, fill: float = 0.0) -> dict[str, Site]:
        """Run the model, with its latents in their whole shapes."""
        sites = run_model(*self.call_at(psi), given, fill)
        for name, indices in self.idle.items():
            _set_aside(sites, name, indices)
        return sites

    def sites(self, latents: Latents, psi: Any) -> dict[str, Site]:
        """Its sample and deterministic sites."""
        found = self.statements(self._whole(latents), psi).items()
        sites = {name: site for name, site in found if site["type"] in ("sample", "deterministic")}
        return with_upstream_sites(sites, self.upstream, self.row) if self.upstream else sites

    def enumeration(self, latents: Latents, psi: Any, changes: Changes) -> Enumeration:
        depth = max(site.plate_depth for site in self.outline.values())
        return Enumeration(*self.call_at(psi), self._whole(latents), changes, depth)

    @property
    def _psi_size(self) -> int:
        return len(self.hyperparameters.amortised) + self.has_alternatives

    def _offered(self, psi: Any, data: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The model receives a learning rate only if it has an argument of that name."""
        named, takes_any = arguments_of(self.function)
        rates = self.hyperparameters.rates
        passed = {
            name: value
            for name, value in _joined(self.hyperparameters, psi).items()
            if name in named or (name not in rates and (takes_any or "." in name))
        }
        data = data or self.data
        if self.upstream:
            data = data_at(data, self.upstream, self.row)
        return {**self.constants, **as_argument(dict(data)), **passed}

    def _whole(self, latents: Latents) -> dict[str, Any]:
        """With zeros for the idle values."""
        whole = dict(latents)
        for name in self.idle.keys() & latents.keys():
            shape = self.outline[name].inner_shape
            used = np.delete(np.arange(math.prod(shape)), self.idle[name])
            whole[name] = jnp.zeros(math.prod(shape)).at[used].set(latents[name]).reshape(shape)
        return whole


def model_of(target: Target) -> NumPyroModel:
    assert isinstance(target.model, NumPyroModel)
    return target.model


def function_of(target: Target) -> Callable[..., Any]:
    """The user's model."""
    return model_of(target).function


def arguments_at(target: Target, psi: np.ndarray) -> dict[str, Any]:
    """Those that the user's model gets."""
    return model_of(target).call_at(jnp.asarray(psi))[1]


def _joined(hyperparameters: Hyperparameters, psi: Any) -> dict[str, Any]:
    """Their values, with the elements of each vector in one array."""
    values = hyperparameters.at(psi)
    for name in hyperparameters.vectors:
        elements = [values.pop(key) for key in hyperparameters.elements(name)]
        is_fixed = all(isinstance(element, int | float) for element in elements)
        values[name] = as_argument(np.array(elements)) if is_fixed else jnp.array(elements)
    return values


def _set_aside(sites: Mapping[str, Site], name: str, idle: Sequence[int]) -> None:
    """Idle values add no Jacobian. Those that `obs_mask` made show the data in their place."""
    site = sites[name]
    is_idle = np.zeros(site["unconstrained"].shape, dtype=bool)
    is_idle.flat[idle] = True

    def spread(shape: tuple[int, ...]) -> Any:
        """Over an array whose last axes may be those of an event, or may lack them."""
        common = len(list(itertools.takewhile(bool, map(operator.eq, shape, is_idle.shape))))
        whole = is_idle.all(axis=tuple(range(common, is_idle.ndim)))
        return whole.reshape(whole.shape + (1,) * (len(shape) - common))

    site["log_jacobian"] = jnp.where(spread(site["log_jacobian"].shape), 0.0, site["log_jacobian"])
    if name.endswith("_unobserved") and (
        data := sites.get(name.removesuffix("unobserved") + "observed")
    ):
        site["value"] = jnp.where(spread(site["value"].shape), data["value"], site["value"])

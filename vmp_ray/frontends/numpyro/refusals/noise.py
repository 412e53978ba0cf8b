"""Finds the sites that are a non-centred hierarchy's noise, and so are no priors.

Such a site has a fixed standard distribution, and reaches every other site only through a product
with a latent scale. A scale is made of positive latents, or of functions such as exp of real ones.
"""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel
from vmp_ray.frontends.numpyro.parameters import family_of, parameters_of
from vmp_ray.frontends.numpyro.refusals.dependence import inputs_of, outputs_of
from vmp_ray.frontends.numpyro.sites import is_latent

_SIGNED, _POSITIVE = ("Normal", "StudentT", "Cauchy", "Laplace"), ("HalfNormal", "HalfCauchy")
_PRODUCTS = ("mul", "dot_general")
_SCALING = ("exp", "logistic", "tanh", "sqrt", "abs", "custom_jvp_call")
_MOVING = (
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "convert_element_type", "copy", "rev"),
    *("slice", "dynamic_slice", "gather", "concatenate", "stack", "pad", "select_n", "neg"),
    *("cumsum", "reduce_sum", "tile", "split", "unstack"),
)


class _Flow(NamedTuple):
    """How the latents reach one value in the traced model."""

    plain: frozenset[str] = frozenset()  # linearly, and with no scale yet
    bent: frozenset[str] = frozenset()  # in another way, before they met a scale
    scaled: frozenset[tuple[str, str]] = frozenset()  # pairs of a latent and its scale
    reads: frozenset[str] = frozenset()
    signed: frozenset[str] = frozenset()  # those that it reads, and that make it no scale
    has_data: bool = False


def noise_sites(model: NumPyroModel, sites: Mapping[str, Site], psi: Any) -> dict[str, str]:
    """With the name of each one's scale."""
    standard = [name for name, site in sites.items() if is_latent(site) and _is_standard(site)]
    if not standard:
        return {}
    given = inputs_of(sites)
    trace = jax.make_jaxpr(lambda x: outputs_of(model, x, psi)["density"], return_shape=True)
    program, shapes = trace(given)
    walk = _Walk(sites, standard)
    names = [frozenset([path[0].key]) for path, _ in jax.tree.leaves_with_path(given)]
    flows = walk.through(program.jaxpr, [_Flow(x, reads=x, signed=x) for x in names])
    found = {}
    for name in standard:
        others = _joined([x for site, x in zip(sorted(shapes), flows, strict=True) if site != name])
        scales = {scale for latent, scale in others.scaled if latent == name}
        if scales and name not in others.plain | others.bent:
            found[name] = next(site for site in sites if site in scales)
    return found


def _is_standard(site: Site) -> bool:
    parameters = parameters_of(site["fn"])
    if family_of(site["fn"]) not in _SIGNED + _POSITIVE or parameters.keys() & {"low", "high"}:
        return False
    return bool(np.all(parameters.get("loc", 0) == 0) and np.all(parameters.get("scale") == 1))


def _joined(flows: list[_Flow]) -> _Flow:
    return _Flow(*(reduce(operator.or_, parts) for parts in zip(_Flow(), *flows, strict=True)))


def _constant(variable: Any) -> _Flow:
    return _Flow(has_data=variable.aval.size > 1 and variable.aval.dtype.kind == "f")


class _Walk:
    def __init__(self, sites: Mapping[str, Site], standard: list[str]) -> None:
        self._sizes = {name: np.size(site["value"]) for name, site in sites.items()}
        self._positive = {name for name in standard if family_of(sites[name]["fn"]) in _POSITIVE}

    def through(self, program: Any, inputs: list[_Flow]) -> list[_Flow]:
        known = dict(zip(program.invars, inputs, strict=True))

        def flow_of(atom: Any) -> _Flow:
            return (
                _constant(atom) if isinstance(atom, Literal) or atom not in known else known[atom]
            )

        for step in program.eqns:
            operands = list(map(flow_of, step.invars))
            if step.primitive.name in ("jit", "pjit"):
                results = self.through(step.params["jaxpr"].jaxpr, operands)
            else:
                results = [self._after(step.primitive.name, operands)] * len(step.outvars)
            known |= zip(step.outvars, results, strict=True)
        return list(map(flow_of, program.outvars))

    def _after(self, operation: str, operands: list[_Flow]) -> _Flow:
        if operation in _PRODUCTS:
            one, other = operands
            return _joined([self._times(one, other, operation), self._times(other, one, operation)])
        flow = _joined(operands)
        if operation in _MOVING:
            return flow
        # A positive site's value is the exp of its unconstrained one.
        kept = flow.plain & self._positive & flow.signed if operation == "exp" else frozenset()
        flow = flow._replace(plain=kept, bent=flow.bent | (flow.plain - kept))
        return flow._replace(signed=frozenset()) if operation in _SCALING else flow

    def _times(self, flow: _Flow, factor: _Flow, operation: str) -> _Flow:
        """A factor with a value for each row of data is a regressor, unless it is a matrix."""
        if factor.signed or (factor.has_data and operation == "mul"):
            return flow
        pairs = {
            (latent, scale)
            for latent in flow.plain
            for scale in factor.reads - {latent}
            # Of two positive sites that multiply, the longer one is the noise.
            if latent not in self._positive or self._sizes[scale] < self._sizes[latent]
        }
        plain = flow.plain - {latent for latent, _ in pairs}
        return flow._replace(plain=plain, scaled=flow.scaled | pairs)

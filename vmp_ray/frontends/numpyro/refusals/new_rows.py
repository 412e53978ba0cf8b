"""Refuses new rows that the model could not predict rightly."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.errors import InputError, doubt
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import function_failure
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.joint import marginal
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.predictions import (
    AtDraws,
    arbitrary_draw,
    drawn_log_density,
    new_parts,
)
from vmp_ray.frontends.numpyro.refusals.dependence import outputs_of
from vmp_ray.frontends.numpyro.refusals.indexing import check_indices, one_based_hint
from vmp_ray.frontends.numpyro.replay import Replay, counted, observed, unwrapped
from vmp_ray.frontends.numpyro.simulation import Shape, Simulator, depends_jointly
from vmp_ray.frontends.numpyro.sites import pointwise_log_density
from vmp_ray.inference.model.contract import Latents
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.comparing import differ
from vmp_ray.inference.numerics.compiling import quick_jit

CHANGES_THE_FIT = (
    "adding these rows changes what the model says of the fitted ones, so the fit does "
    "not apply to them. The model may centre, scale or sort a column, or make its own "
    "codes. Do that in the table, or with constants under arguments, and fit again"
)


def failure_with(target: Target, data: Mapping[str, Any], error: Exception) -> str:
    """Says where the model failed on these data, and which column may be to blame."""
    model = replace(model_of(target), data=data)
    return function_failure("the model", model.function, error) + one_based_hint(model, error)


def check_new_indices(new: Target, fitted: Target, latents: Latents, psi: np.ndarray) -> None:
    """Checks the indices in `new`, whose data are new rows or end with them."""
    check_indices(model_of(new), outputs_of, latents, psi, fitted=fitted.model.data)


@dataclass(frozen=True)
class RowTrial:
    """Runs the model at one arbitrary draw."""

    target: Target
    psi: np.ndarray
    joined: Mapping[str, Any]  # the fitted data, with the new rows after them

    @cached_property
    def _draw(self) -> Any:
        return quick_jit(partial(arbitrary_draw, self.target, self.psi))()

    @cached_property
    def _fitted_shapes(self) -> dict[str, Shape]:
        return AtDraws(self.target, self.psi).shapes()

    def _sites(self, data: Mapping[str, Any] | None, draw: Any, seed: int = 0) -> dict[str, Site]:
        return Replay(model_of(self.target), data).sites(draw, self.psi, jax.random.key(seed))

    def _prediction(self, model: NumPyroModel, draw: Any) -> Any:
        """With its density, which shows a change that a discrete value could hide."""
        sites = self._sites(model.data, draw)
        drawn = Simulator(self._fitted_shapes)(sites, jax.random.key(1))
        found = {name: (x, drawn_log_density(sites[name], x)) for name, x in drawn.items()}
        return new_parts(found, self._fitted_shapes)

    def grows(self) -> bool:
        """Whether the model takes the new rows, and some observed site gets longer."""
        try:
            return AtDraws(self.target, self.psi, self.joined).shapes() != self._fitted_shapes
        except InputError:  # a latent has grown, but cannot
            return True
        except Exception:
            return False

    def predicted(self, data: Mapping[str, Any]) -> Any:
        """A prediction of the new rows in these data, for comparing two versions of them."""
        model = replace(model_of(self.target), data=data)
        return quick_jit(partial(self._prediction, model))(self._draw)

    def check_indices(self) -> None:
        model = replace(model_of(self.target), data=self.joined)
        check_indices(model, self._prediction, self._draw, fitted=self.target.model.data)

    @cached_property
    def grown_latents(self) -> dict[str, Shape]:
        """With their new shapes."""

        def values(draw: Any) -> Any:
            return {name: site["value"] for name, site in self._sites(self.joined, draw).items()}

        shapes, outline = jax.eval_shape(values, self._draw), self.target.outline
        latents = (name for name in outline.drawn if name in shapes)
        return {n: shapes[n].shape for n in latents if shapes[n].shape != outline[n].shape}

    def _densities(self, data: Mapping[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        """Of the fitted rows and their latents, with their values. And the joint distributions."""
        outline, joint = self.target.outline, {}

        def run(draw: Any) -> Any:
            sites, found = self._sites(data, draw), {}
            for name in (*observed(sites), *self.grown_latents):
                law, value = unwrapped(sites[name]["fn"]), sites[name]["value"]
                if law.event_dim and value.shape[-1] != (count := outline[name].shape[-1]):
                    joint[name] = law
                    law, value = marginal(law, count), value[..., :count]
                logs = law.log_prob(value)
                logs = jnp.reshape(logs, jnp.shape(logs) + (1,) * law.event_dim)
                found[name] = jnp.where(counted(sites[name]), logs, 0.0), value
            return found

        found = quick_jit(run)(self._draw)
        if data is None:
            return found, joint
        cut = jax.tree.map(
            lambda x, y: np.asarray(x)[tuple(map(slice, y.shape))], found, self._fitted
        )
        return cut, joint

    @cached_property
    def _fitted(self) -> Any:
        return self._densities(None)[0]

    def tells_apart(self, one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
        """Whether two versions of the new rows give the fitted ones different densities."""
        return differ(self._densities(one)[0], self._densities(other)[0])

    def check_fitted_rows(self) -> None:
        """The fitted rows and their latent values must keep the densities of the fit."""
        after, joint = self._densities(self.joined)
        for name, (logs, value) in self._fitted.items():
            if name in joint and differ(value, after[name][1]):
                raise InputError(depends_jointly(name, joint[name]))
            if differ(logs, after[name][0]):
                raise InputError(CHANGES_THE_FIT)

    def check_factors(self) -> None:
        """New latent values come from their own statement, which knows nothing of a factor."""
        factors = self.target.outline.factors
        if not factors:
            return
        for latent in self.grown_latents:
            terms = quick_jit(partial(self._factors_at_corners, factors, latent))(self._draw)
            for name, (usual, other_new, other_old, both) in terms.items():
                if differ(usual + both, other_new + other_old):
                    raise InputError(
                        f"the new rows add values to the latent site '{latent}', which the factor "
                        f"'{name}' ties to the fitted ones, so they cannot be drawn from its "
                        "prior one by one. Fit the model again with those rows, and their "
                        "outcome masked"
                    )
                if differ(usual, other_new):
                    doubt(
                        f"the new rows' values of '{latent}' are drawn from its own distribution, "
                        f"without the factor '{name}', which reads them. If that factor is a part "
                        "of their prior, fit again with those rows, and their outcome masked"
                    )

    def _factors_at_corners(self, factors: list[str], latent: str, draw: Any) -> Any:
        """At two choices of the latent's fitted values, each with two of its new ones."""
        sites = self._sites(self.joined, draw)
        drawn = sites.keys() & self.target.outline.drawn
        whole = draw | {name: marks.reported(sites[name]) for name in drawn}
        other = self._sites(self.joined, arbitrary_draw(self.target, self.psi, 1), 1)
        fitted = tuple(map(slice, self.target.outline[latent].shape))
        choices = whole[latent], other[latent]["value"]
        corners = [
            self._sites(self.joined, whole | {latent: jnp.asarray(new).at[fitted].set(old[fitted])})
            for old in choices
            for new in choices
        ]
        return {name: [pointwise_log_density(at[name]) for at in corners] for name in factors}

"""All that the core may ask of a model. A front end meets it for its own modelling language.

Continuous latents are given unconstrained, by site, in their `fitted_shape`. Discrete ones are
given as they are, and any that is left out takes an arbitrary value.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.model.outline import Outline
from vmp_ray.inference.model.upstream import Upstream
from vmp_ray.inference.psi.hyperparameters import Hyperparameters

FILLS = (0.1, 0.0, -0.7, 1.0, 3.0, -3.0)  # unconstrained values at which a model is tried

Latents = Mapping[str, Any]
SiteWeights = Mapping[str, Any]  # a number, or one for each point. Other sites have the weight 1.


class Free(NamedTuple):
    """A site's value and its known values, unconstrained if its support is elementwise."""

    drawn: Array
    known: Array
    log_slope: Array  # of the map back, at the known values. It is infinite outside the support.


class Run(Protocol):
    """The model at one value of its latents and of psi. Only what is asked for is computed."""

    def value(self, site: str) -> Array:
        """On its own support."""

    def terms(self, site: str, *, scaled: bool = True) -> Array:
        """The log density of each point, by default times any weight that the model gives it."""

    def log_jacobian(self, site: str) -> Array:
        """Of the map onto its support, summed. It is 0 unless the site is a continuous latent."""

    def elements(self, site: str) -> Array:
        """Its terms, split along their `joined_axes`, each with its share of the log Jacobian."""

    def unconstrained(self, site: str, known: np.ndarray) -> Free:
        """At this run, since a support may move with other latents."""

    def location_and_scale(self, site: str) -> tuple[Array, Array] | None:
        """Of each unconstrained value's prior, given the other latents, if it has those."""

    def prior_draws(self, site: str, key: Array, count: int) -> Array:
        """Unconstrained, given the other latents. They are NaN if it cannot be drawn from."""


class Model(Protocol):
    @property
    def outline(self) -> Outline: ...

    @property
    def hyperparameters(self) -> Hyperparameters: ...

    @property
    def prior_names(self) -> list[str]:
        """The hyperparameters that change a prior from outside: SITE.PARAMETER and SITE.width."""

    @property
    def has_alternatives(self) -> bool:
        """Whether the coordinate of psi after the hyperparameters chooses among other priors."""

    @property
    def data(self) -> Mapping[str, Any]: ...

    @property
    def idle(self) -> Mapping[str, Sequence[int]]:
        """By site, the flat indices of unconstrained values that have no prior and no reader."""

    @property
    def conventions(self) -> Conventions: ...

    @property
    def upstream(self) -> Upstream | None: ...

    def at_row(self, row: Any) -> Self:
        """Given this row of its upstream draws. Until then it has the first."""

    def with_data(self, data: Mapping[str, Any], renewed: Collection[str] = ()) -> Self:
        """The `renewed` sites get new elements, so none of theirs is idle."""

    def run(self, latents: Latents, psi: Any) -> Run: ...

    def summed(self, latents: Latents, psi: Any, weights: SiteWeights) -> Array:
        """The weighted terms, with the discrete latents summed out. It has no Jacobians."""

    def draw_discrete(
        self, latents: Latents, psi: Any, weights: SiteWeights, key: Array
    ) -> dict[str, Array]:
        """Jointly, given the continuous ones."""

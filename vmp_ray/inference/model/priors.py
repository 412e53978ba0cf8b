"""What a front end finds out about a model's priors, for an audit."""

from collections.abc import Mapping
from typing import NamedTuple

from vmp_ray.errors import InputError
from vmp_ray.inference.model.contract import Model
from vmp_ray.inference.psi.hyperparameters import WIDTH, is_width

FLAT = "it is flat, so it has no width"


class Prior(NamedTuple):
    family: str
    usable: list[str]  # parameters, and the width
    refused: dict[str, str]  # the others, each with its reason
    is_powered: bool = False  # whether its width acts as a power
    is_top_level: bool = False  # whether it is continuous, and depends on no other latent
    scaled_by: str = ""  # a latent that stretches its values, as in a non-centred hierarchy
    is_noise: bool = False  # whether it is standard, and only multiplies that latent
    is_width_idle: bool = False  # whether its width is accepted, and changes nothing
    factors: tuple[str, ...] = ()  # that are part of it

    def with_factors(self, factors: tuple[str, ...]) -> "Prior":
        """Then a flat distribution is only a placeholder."""
        refused = dict(self.refused)
        if factors and refused.get(WIDTH) == FLAT:
            refused[WIDTH] = f"its prior is in factors ({', '.join(factors)})"
        return self._replace(factors=factors, refused=refused)

    @property
    def why_unvaried(self) -> str:
        """Why an audit leaves its width alone, if it does."""
        if self.is_noise:
            return f"it is noise that '{self.scaled_by}' scales"
        if self.scaled_by:
            return f"its scale depends on the latent site '{self.scaled_by}'"
        return self.refused.get(WIDTH, "")


class Observations(NamedTuple):
    likelihood: tuple[str, ...]  # the observed sites, and the factors that data enter
    priors: list[str]  # the other factors
    guessed: list[str]  # those of them that read indices or a square matrix, which may be data
    reads: Mapping[str, set[str]]  # by factor, the latents in it


class ImproperWidth(InputError):
    name: str
    is_narrow: bool


def powered_widths(model: Model) -> dict[str, list[str]]:
    """By site, the widths that act as a power. Such a prior lacks its normaliser."""
    widths = {name.rpartition(".")[0]: name for name in filter(is_width, model.prior_names)}
    return {
        site: model.hyperparameters.elements(name)
        for site, name in widths.items()
        if model.outline[site].is_powered
    }

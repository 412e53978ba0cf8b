"""What a built-in model adds to reports. It registers for its subclass of `Extension`."""

from dataclasses import dataclass
from functools import singledispatch
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from vmp_ray.binding.extension import Extension
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.reporting.html.sliders import SliderPoint
from vmp_ray.store.results import Outcome

if TYPE_CHECKING:
    from plotly.graph_objects import Figure  # which is slow to import


@dataclass(frozen=True)
class ExtraFigures:
    outcome: Outcome

    template: ClassVar[Path | None] = None  # of a section of the report
    plotted_tables: ClassVar[tuple[str, ...]] = ()  # which W&B gets only as plots

    def findings(self) -> list[str]:
        """Sentences for the report's opening."""
        return []

    def summary(self) -> list[str]:
        """Lines for the terminal."""
        return []

    def plots(self) -> "dict[str, Figure | None]":
        """For the report and W&B, by name. One that is None is left out."""
        return {}

    def template_values(self, points: list[SliderPoint]) -> dict[str, Any]:
        return {}


def extra_of(outcome: Outcome) -> ExtraFigures:
    return extra_figures(outcome.extension, outcome)


@singledispatch
def extra_figures(extension: Extension, outcome: Outcome) -> ExtraFigures:
    return ExtraFigures(outcome)


@singledispatch
def show_inferred(
    extension: Extension, draws: Draws, labels: Labels, out: Path | None
) -> list[str]:
    """Lines for the terminal, after `infer`. It may also write files beside the draws."""
    return []

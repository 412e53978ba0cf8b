"""What a built-in model adds to reports. It registers for its own subclass of `Extension`."""

from dataclasses import dataclass
from functools import singledispatch
from pathlib import Path
from typing import Any, ClassVar

from vmp_ray.binding.extension import Extension
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.store.results import Outcome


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

    def plots(self) -> dict[str, Any]:
        """Plotly figures for the report and W&B, by name. One that is None is left out."""
        return {}

    def template_values(self, stops: list[Any]) -> dict[str, Any]:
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

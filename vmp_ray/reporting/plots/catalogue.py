"""The fixed figures of a study, which the report and W&B share."""

from collections.abc import Container

import plotly.graph_objects as go

from vmp_ray.models.atlas import figures as maps
from vmp_ray.reporting.plots import against_rivals as comparison_figures
from vmp_ray.reporting.plots import over_hyperparameters as psi_figures
from vmp_ray.reporting.plots import training as training_figures
from vmp_ray.store.outcome import Outcome

_MAKERS = {  # each with the table that it needs
    "trust": ("trust", psi_figures.trust_map),
    "sensitivity": ("sensitivity", psi_figures.sensitivity_curves),
    "influence": ("influence", psi_figures.influence_bars),
    "profiles": ("profiles", psi_figures.selection_profiles),
    "accuracy": ("accuracy", maps.accuracy),
    "overview": ("regions", maps.overview),
    "against_nuts": ("map_draws", maps.against_nuts),
    "posteriors": ("densities", comparison_figures.posteriors),
    "pairs": ("draws", comparison_figures.pairs),
    "gaps": ("gaps", comparison_figures.gaps),
    "distances": ("distances", comparison_figures.distances),
    "search": ("trials", training_figures.search),
    "losses": ("history", training_figures.losses),
}


def figures(outcome: Outcome, without: Container[str] = ()) -> dict[str, go.Figure]:
    """By name. A figure that has nothing to show is left out."""
    made = {
        name: make(outcome)
        for name, (table, make) in _MAKERS.items()
        if table in outcome.tables and name not in without
    }
    return {name: figure for name, figure in made.items() if figure is not None}

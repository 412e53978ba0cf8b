"""The fixed figures of a study, which the report and W&B share."""

from collections.abc import Container

import plotly.graph_objects as go

from vmp_ray.reporting.extra import extra_of
from vmp_ray.reporting.plots import (
    against_rivals,
    changes,
    claims,
    over_hyperparameters,
    predictive,
    priors,
    simulation,
    training,
)
from vmp_ray.store.results import Outcome

_MAKERS = {  # each with the table that it needs
    "operating": ("operating", simulation.operating),
    "recovery": ("recovery", simulation.recovery),
    "ranks": ("ranks", simulation.ranks),
    "what_tips": ("claims", changes.what_tips),
    "scenarios": ("summaries", changes.scenario_forest),
    "left_out": ("summaries", changes.left_out_forest),
    "priors": ("prior_curves", priors.priors_and_posteriors),
    "claims": ("claims", claims.claim_curves),
    "claim_maps": ("claims", claims.claim_maps),
    "predictive": ("histograms", predictive.histograms),
    "trust": ("trust", over_hyperparameters.trust_map),
    "sensitivity": ("sensitivity", over_hyperparameters.sensitivity_curves),
    "influence": ("influence", over_hyperparameters.influence_bars),
    "profiles": ("profiles", over_hyperparameters.selection_profiles),
    "posteriors": ("densities", against_rivals.posteriors),
    "pairs": ("draws", against_rivals.pairs),
    "gaps": ("gaps", against_rivals.gaps),
    "distances": ("distances", against_rivals.distances),
    "search": ("trials", training.search),
    "losses": ("history", training.losses),
}


def figures(outcome: Outcome, without: Container[str] = ()) -> dict[str, go.Figure]:
    """By name. A figure that has nothing to show is left out."""
    made = {
        name: make(outcome)
        for name, (table, make) in _MAKERS.items()
        if table in outcome.tables and name not in without
    } | extra_of(outcome).plots()
    return {name: figure for name, figure in made.items() if figure is not None}

"""NumPyro models. Handlers and site dicts are seen nowhere else.

The core sees a model only through `inference.model.contract`. The layers above it may also use
the names below, which take and give plain values.
"""

from vmp_ray.frontends.numpyro.calling import arguments_of, function_failure, is_handler, unwrapped
from vmp_ray.frontends.numpyro.censoring import Censoring, censored_sites
from vmp_ray.frontends.numpyro.changes import Changing, NewPriors
from vmp_ray.frontends.numpyro.generating.simulation import Simulated, Simulation
from vmp_ray.frontends.numpyro.model import arguments_at, function_of
from vmp_ray.frontends.numpyro.predictions import AtDraws, Prediction
from vmp_ray.frontends.numpyro.prior_text import exact_text, number_text
from vmp_ray.frontends.numpyro.problem import NumPyroProblem, checked_problem, target_of
from vmp_ray.frontends.numpyro.refusals.dependence import local_values, reads_local_site
from vmp_ray.frontends.numpyro.refusals.new_rows import (
    CHANGES_THE_FIT,
    RowTrial,
    check_new_indices,
    failure_with,
)
from vmp_ray.frontends.numpyro.refusals.normalising import is_scale_a_power, leaks
from vmp_ray.frontends.numpyro.refusals.priors import changed_widths
from vmp_ray.frontends.numpyro.refusals.structure import (
    check_defined,
    listed_observations,
    listed_priors,
)
from vmp_ray.frontends.numpyro.refusals.upstream import sites_named
from vmp_ray.frontends.numpyro.rehearsal import as_written, outputs_at, progress
from vmp_ray.frontends.numpyro.shapes import PriorShapes
from vmp_ray.frontends.numpyro.variations import HEAVIER, HIGHER, LOWER, VARIATIONS

__all__ = [
    "CHANGES_THE_FIT",
    "HEAVIER",
    "HIGHER",
    "LOWER",
    "VARIATIONS",
    "AtDraws",
    "Censoring",
    "Changing",
    "NewPriors",
    "NumPyroProblem",
    "Prediction",
    "PriorShapes",
    "RowTrial",
    "Simulated",
    "Simulation",
    "arguments_at",
    "arguments_of",
    "as_written",
    "censored_sites",
    "changed_widths",
    "check_defined",
    "check_new_indices",
    "checked_problem",
    "exact_text",
    "failure_with",
    "function_failure",
    "function_of",
    "is_handler",
    "is_scale_a_power",
    "leaks",
    "listed_observations",
    "listed_priors",
    "local_values",
    "number_text",
    "outputs_at",
    "progress",
    "reads_local_site",
    "sites_named",
    "target_of",
    "unwrapped",
]

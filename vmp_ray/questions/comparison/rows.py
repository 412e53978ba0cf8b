"""The rows of the comparison's tables."""

import math
from dataclasses import dataclass

from vmp_ray.inference.verdicts import Correction, Mark
from vmp_ray.store.rows import Row

AUTO = "auto"  # the method of corrected draws


@dataclass
class PosteriorRow(Row):
    table = "posteriors"
    method: str
    scalar: str
    mean: float
    sd: float
    q5: float
    q50: float
    q95: float


@dataclass
class DensityRow(Row):
    table = "densities"
    method: str
    scalar: str
    value: float
    density: float


@dataclass
class DrawRow(Row):
    table = "draws"
    method: str
    scalar: str
    draw: int
    value: float


@dataclass
class GapRow(Row):
    table = "gaps"
    stage: int
    vmp_elbo: float
    vp_elbo: float
    gap: float
    se: float
    seeds: int
    log_evidence: float = math.nan
    log_evidence_se: float = math.nan
    approximation_gap: float = math.nan
    approximation_se: float = math.nan


@dataclass
class ElboRow(Row):
    table = "elbos"
    stage: int
    seed: int
    vmp_elbo: float
    vp_elbo: float
    gap: float
    approximation_gap: float


@dataclass
class FitRow(Row):
    table = "fits"
    method: str
    seed: int
    weights: int
    seconds: float  # of its training steps and their validation
    distance: float  # of its worst marginal


@dataclass
class VariantRow(Row):
    table = "variants"
    method: str
    stage: int
    elbo: float
    above_vmp: float
    se: float


@dataclass
class DistanceRow(Row):
    table = "distances"
    method: str
    scalar: str
    distance: float
    se: float
    floor: float
    reference_converged: bool


@dataclass
class ReferenceRow(Row):
    table = "references"
    r_hat: float
    ess: float
    divergences: int
    doubling_shift: float
    problems: str
    converged: bool


@dataclass
class CorrectionRow(Row):
    table = "corrections"
    rung: Correction  # the column keeps its released name
    verdict: Mark


@dataclass
class CostRow(Row):
    table = "costs"
    method: str
    seconds_once: float
    seconds_per_psi: float
    search_seconds: float
    compile_seconds: float
    break_even: float
    break_even_with_search: float
    effective_draws: int = 0  # that the seconds at each value buy.

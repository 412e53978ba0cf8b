"""A type for a row of each of the atlas's tables. Lengths are in km unless they are scaled."""

from dataclasses import dataclass

from vmp_ray.store.results import Stored
from vmp_ray.store.rows import Row


@dataclass(frozen=True)
class MapCentre(Stored):
    """The psi at which the maps are drawn."""

    point: str
    selection: str | None  # that chose it
    rate: str | None  # the learning rate that the maps follow


@dataclass
class PlaceRow(Row):
    table = "places"
    profile: str
    easting: float
    northing: float
    sd_easting: float
    sd_northing: float
    area_90: float
    known: str
    known_easting: float
    known_northing: float
    error: float
    in_90: float


@dataclass
class RegionRow(Row):
    table = "regions"
    method: str
    profile: str
    levels: str  # two digits of percent for each cell


@dataclass
class ComparedRegionRow(RegionRow):
    table = "compared_regions"


@dataclass
class AccuracyRow(Row):
    table = "accuracy"
    root_pmse: float
    rmse: float
    coverage_90: float
    profiles: int


@dataclass
class RotationRow(Row):
    """At the psi that the other groups chose."""

    table = "rotation"
    group: int
    profile: str
    error: float
    in_90: float


@dataclass
class RotatedAccuracyRow(Row):
    table = "rotated_accuracy"
    rmse: float
    rmse_se: float
    coverage_90: float
    coverage_se: float
    profiles: int


@dataclass
class BaselineRow(Row):
    table = "baselines"
    baseline: str
    rmse: float


@dataclass
class MapDistanceRow(Row):
    """In scaled coordinates."""

    table = "map_distances"
    method: str
    wd: float
    wd_se: float
    wd_sd: float
    wd_floor: float
    joint: float
    joint_se: float
    joint_floor: float
    draws: int


@dataclass
class MapDrawRow(Row):
    table = "map_draws"
    profile: str
    easting: float
    northing: float

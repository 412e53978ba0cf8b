"""The keys of a sweep, with their types and defaults."""

import itertools
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, cast

import numpy as np
from annotated_types import Ge, Gt, Le, Lt, MaxLen, MinLen
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    StringConstraints,
    TypeAdapter,
)

from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.analysis.criteria import CRITERIA
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.psi.rho import Hyperparameter, Rho, flattened
from vmp_ray.inference.settings import FlowSettings, NutsSettings, TrainSettings
from vmp_ray.inference.verdicts import MAIN_LEVEL
from vmp_ray.sweep.claims import parse_claim
from vmp_ray.sweep.distributions import parse_hyperparameter, parse_vector
from vmp_ray.sweep.scenarios import parse_scenarios

T = TypeVar("T")
ROWS = "rows"  # in place of a column, for single rows


def _as_list(value: Any) -> Any:
    """One value may stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _range(value: Any) -> Rho | tuple[Any, ...]:
    if isinstance(value, list | tuple) and value:
        return tuple(value)
    rho = parse_hyperparameter(value) if isinstance(value, str) else None
    if not (isinstance(rho, Rho) and rho.family in ("Uniform", "LogUniform")):
        raise InputError("give Uniform(low, high), LogUniform(low, high) or a list of values")
    return rho


def _dotted(space: Any) -> Any:
    """`train: {decay: ...}` is the same as `train.decay: ...`."""
    if not isinstance(space, Mapping):
        return space
    flat: dict[str, Any] = {}
    for key, value in space.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{name}": entry for name, entry in value.items()}
        else:
            flat[key] = value
    return {key: value for key, value in flat.items() if value is not None}


def _criterion(name: str) -> str:
    if name not in CRITERIA:
        raise InputError(f"unknown criterion '{name}'. {suggest(name, CRITERIA)}")
    return name


def _claim(text: str) -> str:
    parse_claim(text)
    return text


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Rho) else value


def _by_element(values: Any) -> Any:
    return flattened(values) if isinstance(values, Mapping) else values


def _numbers(value: Any) -> Any:
    """A number, or nested lists of them. Null in a list stands for no value."""
    with suppress(TypeError, ValueError):
        array = np.array(value, float)
        is_text = any(isinstance(x, str) for x in np.ravel(np.array(value, object)))
        if not (is_text or np.isinf(array).any() or np.isnan(array).all()):
            return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]
    raise InputError(f"give a finite number, or a list of them, not {value!r:.60}")


def _sources(value: Any) -> str | tuple[str, ...]:
    """YAML reads a name such as 2024 as a number."""
    names = value if isinstance(value, list | tuple) else [value]
    if not names or any(type(name) not in (str, int) for name in names):
        raise InputError("give a column's name, in quotes if need be, or a list of them")
    return tuple(map(str, names)) if names is value else str(value)


def _column(value: Any) -> str:
    if isinstance(name := _sources(value), str):
        return name
    raise InputError(f"give one column's name, or {ROWS}")


def _levels(value: Any) -> tuple[str, ...]:
    if hasattr(value, "tolist"):  # an array, or a pandas index
        value = value.tolist()
    if not isinstance(value, list | tuple) or not value:
        raise InputError("list the column's labels in their order, as in [low, medium, high]")
    labels = tuple(map(str, value))
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"{label!r} is listed {count} times")
    return labels


Many = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
Declared = Annotated[Hyperparameter, PlainValidator(parse_vector), PlainSerializer(_plain)]
Values = Annotated[dict[str, float], BeforeValidator(_by_element)]  # of hyperparameters
Sources = Annotated[str | tuple[str, ...], PlainValidator(_sources), PlainSerializer(_plain)]
Levels = Annotated[tuple[str, ...], PlainValidator(_levels), PlainSerializer(_plain)]
Range = Annotated[Rho | tuple[Any, ...], PlainValidator(_range), PlainSerializer(_plain)]
Settings = Annotated[dict[str, Any], BeforeValidator(_dotted)]  # `train` and `flow` keys
Numbers = Annotated[Any, AfterValidator(_numbers)]
Scenarios = Annotated[dict[str, Any], PlainValidator(parse_scenarios), Field(exclude=True)]
VariantName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][\w -]{0,39}$")]

_SCHEDULE_SPACE: dict[str, Rho | tuple[Any, ...]] = {
    "train.peak_rate": Rho.of("LogUniform", 0.001, 0.03),
    "train.decay": Rho.of("LogUniform", 0.001, 0.3),
    "train.warmup": Rho.of("Uniform", 0.01, 0.2),
}


@dataclass(frozen=True)
class Search:
    trials: Annotated[int, Ge(1), Le(100_000)] = 8  # for each method
    methods: Annotated[Many[Literal["vmp", "vp"]], MinLen(1)] = ("vmp",)
    objective: Literal["elbo", "wasserstein"] = "elbo"
    space: Annotated[dict[str, Range], BeforeValidator(_dotted), MinLen(1)] = field(
        default_factory=_SCHEDULE_SPACE.copy
    )
    steps: Annotated[int, Ge(1), Le(10**8)] | None = None  # of a trial; train.steps if not given
    reference_draws: Annotated[int, Ge(100), Le(10**8)] | None = None  # of its own NUTS chains
    grace: Annotated[float, Gt(0), Le(1)] = 0.25  # share of its steps before a trial can be cut
    reduction: Annotated[float, Gt(1)] = 2.0  # one trial in this many survives each cut


@dataclass(frozen=True)
class Compare:
    at: Many[Values] = ()
    grid: dict[str, Annotated[Many[float], MinLen(1)]] = field(default_factory=dict)
    methods: Many[Literal["vp", "nuts"]] = ("vp", "nuts")
    seeds: Annotated[int, Ge(1), Le(1000)] = 2  # fits of the VMP, and of each VP
    sites: Many[str] = ()  # every latent site if empty
    nuts: NutsSettings = field(default_factory=NutsSettings)
    variants: dict[VariantName, Settings] = field(default_factory=dict)  # rival VMPs
    bare: bool | None = None  # whether to measure the flow alone. A matrix's cells may choose to.

    @property
    def points(self) -> list[dict[str, float]]:
        crossed = itertools.product(*self.grid.values()) if self.grid else ()
        return [*self.at, *(dict(zip(self.grid, values, strict=True)) for values in crossed)]


@dataclass(frozen=True)
class Select:
    criterion: Annotated[str, AfterValidator(_criterion)]
    site: str | None = None
    truth: Any = None  # the site's known values, null where unknown, or a file of them
    function: str | None = None  # file.py:function, of the draws
    minimize: bool = False  # whether the function is a loss
    hold: Values = field(default_factory=dict)
    folds: Annotated[int, Ge(2), Le(1000)] | None = None
    refine: bool = False


@dataclass(frozen=True)
class Sensitivity:
    at: Values = field(default_factory=dict)  # the centre; the medians if not given
    sites: Many[str] = ()  # every latent and deterministic site if empty
    functions: Many[str] = ()  # file.py:function, each giving a value for every draw


@dataclass(frozen=True)
class Simulate:
    count: Annotated[int, Ge(1), Le(10**8)] = 1000  # data sets for each truth
    truth: Many[dict[str, Numbers]] = ()  # by site. What one leaves out is drawn from the prior.
    keep: Many[str] = ()  # observed sites that keep their real data
    model: str | None = None  # file.py:function, to simulate from in place of the fitted model
    at: Many[Values] = ()  # along each range if empty
    level: Annotated[float, Gt(0), Lt(1)] = MAIN_LEVEL  # that a claim must pass, in the verdict
    alpha: Annotated[float, Gt(0), Lt(1)] | None = None  # the type I error allowed

    @property
    def allowed_error(self) -> float:
        return self.alpha or round(1 - self.level, 12)


@dataclass(frozen=True)
class Share:
    """What each worker of one kind is given."""

    cpus: Annotated[float, Ge(0.01), Le(100_000)] = 1
    gpus: Annotated[float, Ge(0), Le(1000)] | None = None
    tpus: Literal[0, 1, 2, 4, 8] | None = None

    def __post_init__(self) -> None:
        if self.gpus and self.tpus:
            raise ValueError("give gpus or tpus, not both")
        if self.gpus and (self.gpus < 0.01 or (self.gpus > 1 and self.gpus % 1)):
            raise ValueError("gpus must be a whole number, or a fraction from 0.01 to 1")


@dataclass(frozen=True)
class Resources:
    workers: Annotated[int, Ge(1), Le(100_000)] | None = None  # of each kind; or as many as fit
    trainers: Share = field(default_factory=Share)
    chains: Share = field(default_factory=Share)
    autoscale: bool | None = None  # whether the cluster adds nodes; detected if not given
    wait_seconds: Annotated[float, Gt(0)] = 3600  # for a worker, while no work can run
    stall_seconds: Annotated[float, Gt(0), Le(10**8)] = 1800  # without progress, in one unit
    retries: Annotated[int, Ge(0), Le(1000)] = 3  # of a unit whose worker was lost
    checkpoint_seconds: Annotated[float, Ge(0)] = 10


@dataclass(frozen=True)
class Wandb:
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: Annotated[str, StringConstraints(pattern=r"^[^/\\#?%:]{1,128}$")] = "vmp-ray"
    entity: str | None = None
    tags: Many[Annotated[str, MinLen(1), MaxLen(64)]] = ()


@dataclass(frozen=True)
class Sweep:
    model: str
    data: Many[str] = ()
    upstream: Many[str] = ()  # files of draws, or a run
    columns: dict[str, Sources] = field(default_factory=dict)
    missing: Many[Annotated[str, PlainValidator(_sources)]] = ()
    levels: dict[str, Levels] = field(default_factory=dict)
    # Pydantic would write NaN as null, and keys as text.
    arguments: Annotated[dict[str, Any], Field(exclude=True)] = field(default_factory=dict)
    hyperparameters: dict[str, Declared] = field(default_factory=dict)
    temper: dict[str, Many[str]] = field(default_factory=dict)
    local: Many[str] = ()
    claims: Many[Annotated[str, AfterValidator(_claim)]] = ()
    scenarios: Scenarios = field(default_factory=dict)
    leave_out: Annotated[str, PlainValidator(_column)] | None = None
    train: TrainSettings = field(default_factory=TrainSettings)
    flow: FlowSettings = field(default_factory=FlowSettings)
    search: Search | None = None
    compare: Compare | None = None
    select: Many[Select] = ()
    sensitivity: Sensitivity = field(default_factory=Sensitivity)
    simulate: Simulate | None = None
    resources: Resources = field(default_factory=Resources)
    wandb: Wandb = field(default_factory=Wandb)
    # Not a key itself: it holds each section that is named after a built-in model.
    options: Annotated[dict[str, Any], Field(exclude=True)] = field(default_factory=dict)
    # Nor is this: a run records them.
    conventions: Annotated[Conventions, Field(exclude=True)] = field(default_factory=Conventions)

    @property
    def declared_labels(self) -> set[str]:
        return {label for labels in self.levels.values() for label in labels}

    @property
    def fixed_values(self) -> dict[str, float]:
        declared = flattened(self.hyperparameters).items()
        return {name: value for name, value in declared if not isinstance(value, Rho)}

    def as_plain(self) -> dict[str, Any]:
        """Every key, defaults included, as JSON values that `parse_sweep` reads back."""
        sections = {name: _as_plain(section) for name, section in self.options.items()}
        as_given = {"arguments": self.arguments, "scenarios": self.scenarios}
        return _as_plain(self) | as_given | sections


@cache
def adapter(section: Any) -> TypeAdapter[Any]:
    """For a dataclass. Pydantic takes a config only for a type that wraps one."""
    return TypeAdapter(section | None, config=ConfigDict(extra="forbid", allow_inf_nan=False))


def _as_plain(section: Any) -> dict[str, Any]:
    return dict(adapter(cast(Any, type(section))).dump_python(section, mode="json"))

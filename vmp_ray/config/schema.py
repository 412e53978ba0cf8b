"""The keys of a sweep, with their types and defaults."""

import dataclasses
import itertools
import math
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, Any, Literal, TypeVar

from annotated_types import Ge, Gt, Le, MaxLen, MinLen
from pydantic import (
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    StringConstraints,
    TypeAdapter,
    ValidationError,
    with_config,
)

from vmp_ray.config import limits
from vmp_ray.config.distributions import parse_hyperparameter
from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.rho import Rho
from vmp_ray.inference.settings import FlowSettings, NutsSettings, TrainSettings
from vmp_ray.models.dialect_data import DialectOptions

T = TypeVar("T")


def _listed(value: Any) -> Any:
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
        nested = isinstance(value, Mapping)
        flat |= (
            {f"{key}.{name}": entry for name, entry in value.items()} if nested else {key: value}
        )
    return {key: value for key, value in flat.items() if value is not None}


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Rho) else value


Many = Annotated[tuple[T, ...], BeforeValidator(_listed)]
Hyperparameter = Annotated[
    Rho | float, PlainValidator(parse_hyperparameter), PlainSerializer(_plain)
]
Range = Annotated[Rho | tuple[Any, ...], PlainValidator(_range), PlainSerializer(_plain)]
Settings = Annotated[dict[str, Any], BeforeValidator(_dotted)]  # `train` and `flow` keys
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
    at: Many[dict[str, float]] = ()
    grid: dict[str, Annotated[Many[float], MinLen(1)]] = field(default_factory=dict)
    methods: Many[Literal["vp", "nuts"]] = ("vp", "nuts")
    seeds: Annotated[int, Ge(1), Le(1000)] = 2  # fits of the VMP, and of each VP
    sites: Many[str] = ()  # every latent site if empty
    nuts: NutsSettings = field(default_factory=NutsSettings)
    variants: dict[VariantName, Settings] = field(default_factory=dict)  # rival VMPs

    @property
    def points(self) -> list[dict[str, float]]:
        crossed = itertools.product(*self.grid.values()) if self.grid else ()
        return [*self.at, *(dict(zip(self.grid, values, strict=True)) for values in crossed)]


@dataclass(frozen=True)
class Select:
    criterion: Literal["elbo", "elpd", "waic", "pmse", "function"]
    site: str | None = None
    truth: Any = None  # for pmse: the site's known values, null where unknown, or a file of them
    function: str | None = None  # file.py:function, of the draws
    minimize: bool = False  # whether the function is a loss
    hold: dict[str, float] = field(default_factory=dict)
    folds: Annotated[int, Ge(2), Le(1000)] | None = None
    refine: bool = False


@dataclass(frozen=True)
class Sensitivity:
    at: dict[str, float] = field(default_factory=dict)  # the centre; rho's median if not given
    sites: Many[str] = ()  # every latent and deterministic site if empty
    functions: Many[str] = ()  # file.py:function, each giving a value for every draw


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
    retries: Annotated[int, Ge(0), Le(1000)] = 3  # of a unit whose worker was lost
    checkpoint_seconds: Annotated[float, Ge(0)] = 10


@dataclass(frozen=True)
class Wandb:
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: Annotated[str, StringConstraints(pattern=r"^[^/\\#?%:]{1,128}$")] = "vmp-ray"
    entity: str | None = None
    tags: Many[Annotated[str, MinLen(1), MaxLen(64)]] = ()


@with_config(ConfigDict(extra="forbid", allow_inf_nan=False))
@dataclass(frozen=True)
class Sweep:
    model: str
    data: Many[str] = ()
    hyperparameters: dict[str, Hyperparameter] = field(default_factory=dict)
    temper: dict[str, Many[str]] = field(default_factory=dict)
    local: Many[str] = ()
    dialect: DialectOptions | None = None
    train: TrainSettings = field(default_factory=TrainSettings)
    flow: FlowSettings = field(default_factory=FlowSettings)
    search: Search | None = None
    compare: Compare | None = None
    select: Many[Select] = ()
    sensitivity: Sensitivity = field(default_factory=Sensitivity)
    resources: Resources = field(default_factory=Resources)
    wandb: Wandb = field(default_factory=Wandb)

    def as_plain(self) -> dict[str, Any]:
        """Every key, defaults included, as JSON values that `parse_sweep` reads back."""
        return dict(_adapter().dump_python(self, mode="json"))

    @property
    def function_references(self) -> list[str]:
        named = [select.function for select in self.select if select.function]
        return list(dict.fromkeys([*named, *self.sensitivity.functions]))

    def with_settings(self, settings: Mapping[str, Any]) -> tuple[FlowSettings, TrainSettings]:
        """Its `flow` and `train`, with dotted keys changed."""
        plain = {"flow": dataclasses.asdict(self.flow), "train": dataclasses.asdict(self.train)}
        for key, value in settings.items():
            section, name = key.split(".")
            plain[section][name] = value
        changed = _validate({"model": self.model, **plain})
        return changed.flow, changed.train


@cache
def _adapter() -> TypeAdapter[Sweep]:
    return TypeAdapter(Sweep)


def parse_sweep(plain: Mapping[str, Any]) -> Sweep:
    sweep = _validate({key: value for key, value in plain.items() if value is not None})
    _check_work(sweep)
    if sweep.search:
        _check_search(sweep, sweep.search)
    for name, settings in sweep.compare.variants.items() if sweep.compare else ():
        if name.lower() in ("vmp", "vp", "nuts", "folds", "refinement"):
            raise InputError(f"compare.variants: rename '{name}', which is a method's name")
        for key, value in settings.items():
            _check_setting(sweep, f"compare.variants.{name}", key, [value])
    return sweep


def parse_select(plain: Mapping[str, Any]) -> Select:
    return _validate({"model": "", "select": plain}).select[0]


def _validate(plain: Mapping[str, Any]) -> Sweep:
    try:
        return _adapter().validate_python(plain)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda e: e["type"] != "unexpected_keyword_argument")
    location = [str(part) for part in first["loc"]]
    key = ".".join(location)
    if isinstance(plain.get("select"), Mapping):  # not written as a list
        key = key.replace("select.0", "select")
    if first["type"] == "unexpected_keyword_argument":
        declared = plain.get("hyperparameters")
        hint = suggest(location[-1], _keys_at(location[:-1]))
        if isinstance(declared, Mapping) and key in declared:
            hint = f"Did you mean 'hyperparameters.{key}'?"
        raise InputError(f"unknown key '{key}'. {hint}")
    if first["type"] == "missing":
        raise InputError(f"the key '{key}' is missing")
    if first["type"] == "value_error":
        raise InputError(f"{key}: {first['ctx']['error']}")
    expected = first["msg"].replace("Input should", "it should").split(" or an instance")[0]
    raise InputError(f"{key} is {first['input']!r}, but {expected[0].lower()}{expected[1:]}")


def _keys_at(location: list[str]) -> list[str]:
    section: Any = Sweep
    for key in itertools.filterfalse(str.isdigit, location):
        kind = typing.get_type_hints(section)[key]
        section = next(filter(dataclasses.is_dataclass, (kind, *typing.get_args(kind))))
    return [entry.name for entry in dataclasses.fields(section)]


def is_whole(key: str) -> bool:
    """Whether a dotted `train` or `flow` setting takes whole numbers."""
    section, name = key.split(".")
    kind = typing.get_type_hints(typing.get_type_hints(Sweep)[section])[name]
    return int in (kind, *typing.get_args(kind))


def _check_setting(sweep: Sweep, where: str, key: str, values: Iterable[Any]) -> None:
    keys = [f"{section}.{name}" for section in ("train", "flow") for name in _keys_at([section])]
    keys = [key for key in keys if key not in ("train.x64", "train.seed")]
    if key not in keys:
        verb = "searched" if where.startswith("search") else "varied"
        raise InputError(f"{where}: '{key}' cannot be {verb}. {suggest(key, keys)}")
    for value in values:
        try:
            sweep.with_settings({key: value})
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def _check_work(sweep: Sweep) -> None:
    """By arithmetic, since listing too much work would itself take too long."""
    compare = sweep.compare or Compare()
    values = len(compare.at) + (math.prod(map(len, compare.grid.values())) if compare.grid else 0)
    if values > limits.COMPARED_VALUES:
        raise InputError(
            f"compare asks for {values:,} values, and the limit is {limits.COMPARED_VALUES:,}"
        )
    each = compare.seeds * ("vp" in compare.methods) + compare.nuts.chains * (
        "nuts" in compare.methods
    )
    units = values * each + compare.seeds * (1 + len(compare.variants))
    if units > limits.UNITS:
        raise InputError(
            f"compare asks for {units:,} fits and chains, and the limit is {limits.UNITS:,}"
        )


def _check_search(sweep: Sweep, search: Search) -> None:
    for key, values in search.space.items():
        tried = values.support if isinstance(values, Rho) else values
        _check_setting(sweep, "search.space", key, tried)
    if search.steps and "train.steps" in search.space:
        raise InputError("search.steps fixes what search.space varies as train.steps. Remove one")
    compared = sweep.compare.methods if sweep.compare else ()
    if search.objective == "wasserstein" and "nuts" not in compared:
        raise InputError("search.objective wasserstein needs a compare section with method nuts")
    if "vp" in search.methods and "vp" not in compared:
        raise InputError("search.methods lists vp, which needs a compare section with method vp")

"""Settings of the flow, its training and NUTS, with their defaults and valid ranges.

approximation/auto_settings.py replaces each `auto` and `None` before a fit, but for the steps.
"""

from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, Literal

from annotated_types import Ge, Gt, Le, Lt, MultipleOf

INNER_WARMUP = 12  # transitions in which the short chains find one step size
USUAL_STEPS, MOST_STEPS = 8000, 16_000  # where fits need equal budgets; and until a fit is done
MAX_DEPTH = 10  # NumPyro's own default


@dataclass(frozen=True)
class FlowSettings:
    family: Literal["auto", "affine", "spline", "mean_field", "structured"] = "auto"
    conditioner: Literal["joint", "additive"] = "joint"
    layers: Annotated[int, Ge(1), Le(64)] = 3  # coupling layers
    width: Annotated[int, Ge(1), Le(4096)] = 48  # of each hidden layer
    depth: Annotated[int, Ge(1), Le(32)] = 2  # hidden layers in each network
    knots: Annotated[int, Ge(2), Le(256)] = 10  # bins of each spline
    rank: Annotated[int, Ge(1), Le(256)] = 8  # directions that cross a structured flow's sites
    local: Literal["auto", "flow", "grid"] = "auto"
    grid: Annotated[int, Ge(8), Le(1024)] | None = None  # cells along each axis
    splits: Annotated[int, Ge(0), Le(32)] | None = None  # rounds of splitting cells

    @property
    def identity(self) -> dict[str, Any]:
        """For units' keys. Settings that do nothing are left out, so that stored keys hold."""
        idle = []
        if self.family != "structured":
            idle.append("rank")
        if self.local != "grid":
            idle += ["local", "grid", "splits"]
        return {name: value for name, value in asdict(self).items() if name not in idle}

    @property
    def local_identity(self) -> list[int | None]:
        """The part that NUTS depends on."""
        return [self.grid, self.splits] if self.local == "grid" else []


@dataclass(frozen=True)
class TrainSettings:
    steps: Annotated[int, Ge(1), Le(10**8)] | None = None  # until the fit is done
    batch: Annotated[int, Ge(2), Le(10**6), MultipleOf(2)] | None = None  # a pair for each psi
    optimizer: Literal["adabelief", "adam"] = "adabelief"
    schedule: Literal["cosine", "exponential", "constant"] = "cosine"
    peak_rate: Annotated[float, Gt(0)] = 0.006
    warmup: Annotated[float, Ge(0), Lt(1)] = 0.05  # share of the steps
    decay: Annotated[float, Gt(0), Le(1)] = 0.005  # last rate over peak rate
    clip: Annotated[float, Gt(0)] = 10.0  # largest gradient norm of a stage
    x64: bool = True  # evaluate the model in float64
    seed: Annotated[int, Ge(0)] = 0

    @property
    def usual_steps(self) -> int:
        return self.steps or USUAL_STEPS

    @property
    def with_set_steps(self) -> "TrainSettings":
        return replace(self, steps=self.usual_steps)

    @property
    def shapes_its_schedule(self) -> bool:
        """Whether it has a setting that only a known number of steps gives a meaning."""
        usual = TrainSettings.schedule, TrainSettings.warmup, TrainSettings.decay
        return (self.schedule, self.warmup, self.decay) != usual


@dataclass(frozen=True)
class NutsSettings:
    chains: Annotated[int, Ge(2), Le(1000)] = 4
    draws: Annotated[int, Ge(100), Le(10**8)] = 8000  # kept, over all chains
    warmup: Annotated[int, Ge(1), Le(10**7)] = 500  # for each chain
    thin: Annotated[int, Ge(1), Le(10**4)] = 2
    target_accept: Annotated[float, Gt(0), Lt(1)] = 0.9
    inner_steps: Annotated[int, Ge(2 * INNER_WARMUP), Le(10**5)] = 32  # of each short chain
    max_depth: Annotated[int, Ge(1), Le(20)] = MAX_DEPTH  # of a long chain's trees

    @property
    def draws_per_chain(self) -> int:
        return max(-(-self.draws // self.chains), 8)

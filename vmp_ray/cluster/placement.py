"""What each worker asks of the cluster, and the environment that goes with it."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vmp_ray.sweep.schema import Resources, Share

Node = Mapping[str, float]  # Ray's resources, by name

ROUNDING = 1e-9  # so that 0.3 / 0.1 holds three workers
_GPU_MEMORY = 0.85  # of a worker's share; the rest is for the driver's own context
_NOT_NVIDIA = re.compile(r"accelerator_type:(M\d|Apple|AMD|Intel)")  # Ray counts these as GPUs too

_TRY_FLOAT32 = "If the model is stable in float32, set train.x64: false, in a new run directory."
FLOAT64_NOTES = {
    "gpu": f"This run uses float64, in which most GPUs are many times slower. {_TRY_FLOAT32}",
    "tpu": "This run uses float64, which TPUs only emulate, and some operations may fail there. "
    + _TRY_FLOAT32,
}


@dataclass(frozen=True)
class Demand:
    cpus: float
    gpus: float = 0
    tpus: int = 0

    def __str__(self) -> str:
        return amounts_text(self.amounts)

    @property
    def amounts(self) -> dict[str, float]:
        amounts = {"CPU": self.cpus, "GPU": self.gpus, "TPU": self.tpus}
        return {name: amount for name, amount in amounts.items() if amount}

    @property
    def backend(self) -> str:
        """As `jax.default_backend` names it."""
        return "gpu" if self.gpus else "tpu" if self.tpus else "cpu"

    @property
    def environment(self) -> dict[str, str]:
        """Ray itself sets the visible devices of a worker that has some."""
        threads = str(math.ceil(self.cpus))
        values = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
        values["JAX_PLATFORMS"] = {"gpu": "cuda,cpu", "tpu": "tpu,cpu", "cpu": "cpu"}[self.backend]
        values["JAX_DEFAULT_MATMUL_PRECISION"] = "highest"
        if self.gpus:
            return values | {"XLA_CLIENT_MEM_FRACTION": f"{_GPU_MEMORY * min(self.gpus, 1):.4g}"}
        return values | {"CUDA_VISIBLE_DEVICES": ""}

    def is_awaited(self, nodes: Sequence[Node]) -> bool:
        """Whether a node says that the cluster will have such accelerators, as a head can."""
        return any(node.get(f"awaits_{self.backend.upper()}") for node in nodes)

    def capacity(self, nodes: Sequence[Node]) -> int:
        """How many such workers the nodes can hold."""
        return sum(min(self._within(name, node) for name in self.amounts) for node in nodes)

    def _within(self, name: str, node: Node) -> int:
        amount, total = self.amounts[name], node.get(name, 0)
        if name == "GPU" and amount < 1:  # a fraction cannot span two devices
            return int(total) * int(1 / amount + ROUNDING)
        return int(total / amount + ROUNDING)


def amounts_text(node: Node) -> str:
    parts = [f"{node[name]:g} {name}" for name in ("CPU", "GPU", "TPU") if node.get(name)]
    return " + ".join(parts) or "nothing"


def demands(resources: Resources, nodes: Sequence[Node]) -> dict[str, Demand]:
    """By role. By default a trainer takes one accelerator, if the cluster has or awaits any."""
    trainers = _as_given(resources.trainers)
    if resources.trainers.gpus is None and resources.trainers.tpus is None:
        usable = [node for node in nodes if not any(map(_NOT_NVIDIA.match, node))]
        options = Demand(trainers.cpus, gpus=1), Demand(trainers.cpus, tpus=1)
        present = (option for option in options if option.capacity(usable))
        awaited = (option for option in options if option.is_awaited(nodes))
        trainers = next(itertools.chain(present, awaited), trainers)
    return {"trainers": trainers, "chains": _as_given(resources.chains)}


def _as_given(share: Share) -> Demand:
    return Demand(share.cpus, share.gpus or 0, share.tpus or 0)

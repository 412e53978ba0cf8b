"""Why a unit of work gave no result. A trial's proxy imports this, so it must not import JAX."""

from dataclasses import dataclass

import ray

from vmp_ray.errors import FitError, located


@dataclass(frozen=True)
class Failure:
    reason: str
    is_loss: bool = False  # of its worker, so the work can be tried again


def failure_of(error: BaseException) -> Failure:
    while isinstance(error, ray.exceptions.RayTaskError):
        error = error.cause
    if isinstance(error, FitError):
        return Failure(str(error))
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return Failure("its node ran out of memory", is_loss=True)
    if isinstance(error, ray.exceptions.RayActorError):
        cause = "".join(f": {line}" for line in str(error).splitlines() if "ModuleNotFound" in line)
        return Failure(f"its worker died{cause[:200]}", is_loss=True)
    return Failure(located(error, ())[1], is_loss=isinstance(error, ray.exceptions.RayError))

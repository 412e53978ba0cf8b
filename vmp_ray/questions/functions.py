"""A user's function of the draws: source text from a sweep, or a live function from Python."""

import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import function_failure
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.source.isolation import isolated
from vmp_ray.source.model_source import ModelSource
from vmp_ray.store.keys import digest

UserFunction = ModelSource | Callable[..., Any]
TRIAL_DRAWS = 7  # a count that no other axis is likely to have
_TRIAL_VALUE = 0.1  # unconstrained; at exactly 0 many expressions divide by zero


def name_of(function: UserFunction) -> str:
    if isinstance(function, ModelSource):
        return function.function
    return getattr(function, "__name__", "function").strip("<>")


def identity_of(function: UserFunction | None) -> str | None:
    """A live function can change unseen, so nothing computed from it is ever reused."""
    if isinstance(function, ModelSource):
        return digest([dict(function.files), function.entry, function.function])
    return uuid.uuid4().hex if function else None


def loaded(function: UserFunction, problem: Problem) -> Callable[..., Any]:
    with precision(problem.x64):
        return function.load() if isinstance(function, ModelSource) else isolated(function)


def trial_draws(problem: Problem) -> dict[str, Any]:
    """Values in each site's support, on which a function can be tried before any training."""
    target = problem.target
    with precision(problem.x64):
        latents = (jnp.full(layout.size, _TRIAL_VALUE) for layout in (target.shared, target.local))
        one = target.constrain(*latents, jnp.asarray(problem.domain.median))  # type: ignore[call-arg]
        return {s: jax.device_get(x)[None].repeat(TRIAL_DRAWS, axis=0) for s, x in one.items()}


def check_criterion(function: UserFunction, problem: Problem) -> None:
    label, callable_ = f"the function '{name_of(function)}'", loaded(function, problem)
    draws = trial_draws(problem)
    try:
        with precision(problem.x64):
            result = jax.eval_shape(lambda traced: jnp.asarray(callable_(traced)), draws)
    except Exception as error:
        failure = function_failure(label, callable_, error)
        raise InputError(f"{failure} (it receives a dict of JAX tracers; use jax.numpy)") from None
    if result.size != 1:
        raise InputError(f"{label} must give one number from all the draws, not {result.shape}")


def per_draw(name: str, function: Callable[[Draws], Any], draws: Draws) -> np.ndarray:
    count = len(next(iter(draws.values())))
    try:
        values = np.asarray(function(draws), dtype=float)
    except Exception as error:
        raise InputError(function_failure(f"the function '{name}'", function, error)) from None
    if values.shape[:1] != (count,):
        raise InputError(
            f"the function '{name}' must give a value for each of the {count} draws, along its "
            f"first axis, but gave shape {values.shape}"
        )
    return values

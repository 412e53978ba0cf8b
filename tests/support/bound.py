"""A model bound to its data and checked, as `vmp_ray.fit` does it, but not trained."""

import jax
import numpy as np

from vmp_ray.binding.binding import Binding
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.sweep.validation import parse_sweep


def bound(model, data=None, **sections):
    """The sweep, the data and the problem."""
    binding = Binding(parse_sweep({"model": "function", **sections}), model)
    read = binding.read(data)
    return binding.sweep, read, binding.problem(read)


def problem_of(model, data=None, **sections):
    return bound(model, data, **sections)[2]


def random_point(problem):
    """Unconstrained shared and local vectors."""
    rng, target = np.random.default_rng(0), problem.target
    return rng.normal(0, 0.5, target.shared.size), rng.normal(0, 0.5, target.local.size)


def evaluated(function, *arguments):
    with precision(x64=True):
        return jax.device_get(quick_jit(function)(*arguments))


def at_random_point(problem, psi=()):
    """The draw of every site there, and stage one's log density."""
    target = problem.target

    def both(*vectors):
        return target.constrain(*vectors), target.stage_one(*vectors)

    return evaluated(both, *random_point(problem), np.array(psi, dtype=float))

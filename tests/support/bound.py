"""A model bound to its data and checked, as `vmp_ray.fit` does it, but not trained."""

import jax
import numpy as np
import pandas as pd

from vmp_ray.config.binding import Binding
from vmp_ray.config.columns import IN_MEMORY
from vmp_ray.config.validation import parse_sweep
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.readers.data import Entry, columns_of


def problem_of(model, data=None, **sections):
    binding = Binding(parse_sweep({"model": "function", **sections}), model)
    given = columns_of(data) if isinstance(data, pd.DataFrame) else (data or {}).items()
    return binding.problem(binding.read([Entry(IN_MEMORY, *entry) for entry in given]))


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

"""Makes the gradient of a sum over discrete latents into one joint draw of them.

The gradient of a log-sum-exp gives each term its probability. If it gives all the weight to one
term, drawn with that probability, then the backward pass through nested sums is ancestral sampling.
That holds for any order of summing, so it covers `scan`, which NumPyro's `infer_discrete` does not.
"""

import itertools
import operator
from functools import reduce
from typing import Any

import funsor
import jax
import jax.numpy as jnp
from funsor.cnf import Contraction
from funsor.interpretations import DispatchedInterpretation
from funsor.ops import AddOp, LogaddexpOp, NullOp
from funsor.terms import Reduce
from jax import Array


def sampling_sums(key: Array) -> Any:
    """A context in which funsor's sums keep their values, and have such gradients."""
    rules, counter = DispatchedInterpretation("sampling"), itertools.count()

    @rules.register(Reduce, LogaddexpOp, funsor.Tensor, frozenset)
    def summed(op: Any, term: Any, variables: frozenset[Any]) -> Any:
        names = [name for name in term.inputs if name in {variable.name for variable in variables}]
        if len(names) < len(variables):
            return None  # funsor first takes out the variables that the term does not read
        kept = {name: size for name, size in term.inputs.items() if name not in names}
        data = term.align((*kept, *names)).data
        options = data.reshape(*data.shape[: len(kept)], -1)
        return funsor.Tensor(_log_sum(options, jax.random.fold_in(key, next(counter))), kept)

    @rules.register(Contraction, LogaddexpOp, (AddOp, NullOp), frozenset, tuple)
    @rules.register(Contraction, LogaddexpOp, (AddOp, NullOp), frozenset, [funsor.Funsor])
    def contracted(op: Any, _: Any, variables: frozenset[Any], *terms: Any) -> Any:
        terms = terms[0] if isinstance(terms[0], tuple) else terms
        is_ready = all(isinstance(term, funsor.Tensor | funsor.Number) for term in terms)
        return reduce(operator.add, terms).reduce(op, variables) if is_ready else None

    return rules


def _log_sum(options: Array, key: Array) -> Array:
    constant = jax.lax.stop_gradient(options)
    index = jax.random.categorical(key, constant)
    is_drawn = (jnp.arange(options.shape[-1]) == index[..., None]) & jnp.isfinite(constant)
    drawn = jnp.where(is_drawn, options, 0.0).sum(axis=-1)
    return jax.nn.logsumexp(constant, axis=-1) + (drawn - jax.lax.stop_gradient(drawn))

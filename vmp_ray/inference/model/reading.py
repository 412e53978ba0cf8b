"""Finds which of a function's inputs each of its outputs reads, from its traced program."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.interpreters.partial_eval import dce_jaxpr

PSI = "(psi)"  # its name among the inputs, which no site is likely to have


def reads(
    function: Callable[[dict[str, Any], Any], Mapping[Any, Any]],
    latents: Mapping[str, Any],
    psi: Any,
) -> dict[Any, set[str]]:
    """The function takes latents by name and psi, and gives one array under each key."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(dict(latents), psi)
    inputs, outputs, found = [*sorted(latents), PSI], sorted(shapes), {}
    for output in outputs:
        _, used = dce_jaxpr(program.jaxpr, [other == output for other in outputs])
        found[output] = {name for name, is_read in zip(inputs, used, strict=True) if is_read}
    return found

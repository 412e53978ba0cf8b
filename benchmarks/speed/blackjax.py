"""Many values of a prior: the VMP against BlackJAX's NUTS and NumPyro's, with compilation.

It needs the extra `benchmarks`. Each side has a fresh process, and is timed in CPU seconds.
"""

import logging
import time
from argparse import ArgumentParser
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

from benchmarks.cases import posteriordb
from benchmarks.cases.posteriordb import published_data, ranges_of
from benchmarks.speed.cold import DRAWS, WARMUP, Model, distance
from benchmarks.speed.parts import Part, Ratio, run_parts
from benchmarks.tools import in_fresh_process, print_table

_MODELS = posteriordb.eight_schools, posteriordb.kid_scores, posteriordb.one_compartment
_VALUES = 100
_SIDE_BY_SIDE = np.geomspace(0.5, 2, 9)  # the middle one is 1


class Cost(NamedTuple):
    once: float
    each: float
    draws: dict[str, Any]  # at the published priors

    @property
    def total(self) -> float:
        return self.once + _VALUES * self.each


def _ours(model: Model, data: dict[str, Any]) -> Cost:
    from vmp_ray import fit

    logging.getLogger("vmp_ray").setLevel(logging.ERROR)
    began = time.process_time()
    fitted = fit(model, data, ranges_of(model))
    draws, ready = fitted.sample(DRAWS, width=1), time.process_time()
    for width in np.geomspace(0.5, 2, _VALUES):
        fitted.sample(DRAWS, width=width)
    return Cost(ready - began, (time.process_time() - ready) / _VALUES, draws)


def _blackjax(model: Model, data: dict[str, Any]) -> Cost:
    import blackjax

    jax.config.update("jax_enable_x64", True)
    began, keys = time.process_time(), jax.random.split(jax.random.key(0), len(_SIDE_BY_SIDE))
    start, potential, constrain, _ = initialize_model(
        keys[0], model, dynamic_args=True, model_kwargs=data | {"width": 1.0}
    )

    def chain(key: jax.Array, width: jax.Array) -> Any:
        def log_density(position: Any) -> jax.Array:
            return -potential(**data, width=width)(position)

        warming, drawing = jax.random.split(key)
        warmup = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=False
        )
        (state, tuned), _ = warmup.run(warming, start.z, WARMUP)
        kernel = blackjax.nuts(log_density, **tuned)

        def step(state: Any, key: jax.Array) -> Any:
            state = kernel.step(key, state)[0]
            return state, state.position

        _, positions = jax.lax.scan(step, state, jax.random.split(drawing, DRAWS))
        return jax.vmap(constrain(**data, width=width))(positions)

    compiled = jax.jit(jax.vmap(chain)).lower(keys, _SIDE_BY_SIDE).compile()
    ready, draws = time.process_time(), jax.device_get(compiled(keys, _SIDE_BY_SIDE))
    each = (time.process_time() - ready) / len(keys)
    return Cost(ready - began, each, {name: x[len(keys) // 2] for name, x in draws.items()})


def _numpyro(model: Model, data: dict[str, Any]) -> Cost:
    """One value at a time, in a program that is compiled once."""
    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def chain(width: jax.Array) -> Any:
        kernel = NUTS(model, dense_mass=True)
        sampler = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        sampler.run(jax.random.key(0), **data, width=width)
        return sampler.get_samples()

    began = time.process_time()
    compiled, ready = chain.lower(1.0).compile(), time.process_time()
    *_, draws = jax.device_get([compiled(width) for width in (0.5, 2.0, 1.0)])
    return Cost(ready - began, (time.process_time() - ready) / 3, draws)


def against_both(folder: Path) -> list[Ratio]:
    rows, ratios = [], []
    for name, model in posteriordb.MODELS.items():
        if model not in _MODELS:
            continue
        sides = {"VMP": _ours, "BlackJAX": _blackjax, "NumPyro": _numpyro}
        data = published_data(folder, name)
        costs = {side: in_fresh_process(run, model, data) for side, run in sides.items()}
        rows += [
            {"Model": model.__name__, "Method": side, "Once (s)": cost.once}
            | {"Each value (s)": cost.each, f"{_VALUES} values (s)": cost.total}
            | {"Distance from the VMP": distance(costs["VMP"].draws, cost.draws)}
            for side, cost in costs.items()
        ]
        rival = min(("BlackJAX", "NumPyro"), key=lambda side: costs[side].total)
        measure = f"{rival}, the quicker, over the VMP on {model.__name__}"
        ratios.append(Ratio(measure, costs[rival].total / costs["VMP"].total))
    print_table(rows)
    return ratios


PARTS = {"blackjax": Part(against_both, "posteriordb")}


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    return run_parts(PARTS, parser, arguments)

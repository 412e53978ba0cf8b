"""What a user could do without the package: NumPyro's NUTS, a few runs pooled by hand, and nutpie.

Each function takes a fresh process, and gives CPU seconds with compilation and without imports.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model, potential_energy
from scipy import special

from benchmarks.cases.audited import CASES

CHAINS, WARMUP, DRAWS = 4, 1000, 1000
_POWERS = 0.5, 0.7, 1.0, 1.4, 2.0  # of the likelihood, at which the hand-made pool has its runs
_POOLED_DRAWS = 3000


class Timed(NamedTuple):
    seconds: float
    ess: float  # the least of any latent value


def least_ess(draws: Any) -> float:
    """From a tree of (chains, draws, ...) arrays."""
    sizes = np.hstack(
        [effective_sample_size(np.asarray(x)).ravel() for x in jax.tree.leaves(draws)]
    )
    return float(sizes[sizes > 0].min())


def nuts(name: str, seed: int) -> Timed:
    case = CASES[name]()
    jax.config.update("jax_enable_x64", True)
    began = time.process_time()
    lengths = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
    chains = MCMC(NUTS(case.model), **lengths, chain_method="sequential", progress_bar=False)
    chains.run(jax.random.key(seed), **case.data)
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    return Timed(time.process_time() - began, least_ess(draws))


def warm_nuts(
    model: Callable[..., None], draws: int
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """One compiled chain for any key and any value of the model's one argument, and its energy."""
    first = initialize_model(jax.random.key(0), model, model_args=(1.0,)).param_info.z

    def energy(value: Any) -> Callable[..., Any]:
        return lambda free: potential_energy(model, (value,), {}, free)

    begin, transition = hmc(potential_fn_gen=energy)

    def chain(key: Any, value: Any) -> Any:
        def step(state: Any, _: None) -> Any:
            state = transition(state, (value,))
            return state, state.z

        state = begin(first, WARMUP, model_args=(value,), rng_key=key)
        path = jax.lax.scan(step, state, length=WARMUP + draws)[1]
        return jax.tree.map(lambda x: x[WARMUP:], path)

    return jax.jit(chain), energy


def pooled_by_hand(name: str, seed: int) -> Timed:
    """Runs at five powers of the likelihood, and MBAR. It varies no prior, and checks nothing."""
    case = CASES[name]()
    jax.config.update("jax_enable_x64", True)
    began = time.process_time()

    class Powered(handlers.scale):
        def process_message(self, msg: Any) -> None:
            if msg.get("is_observed"):
                super().process_message(msg)

    chain, energy = warm_nuts(lambda power: Powered(case.model, power)(**case.data), _POOLED_DRAWS)
    runs = list(map(chain, jax.random.split(jax.random.key(seed), len(_POWERS)), _POWERS))
    draws = jax.tree.map(lambda *parts: np.concatenate(parts), *runs)
    energies = jax.jit(lambda power, free: jax.vmap(energy(power))(free))
    logs, normalisers = -np.array([energies(x, draws) for x in _POWERS]), np.zeros(len(_POWERS))
    for _ in range(100):
        mixture = special.logsumexp(logs - normalisers[:, None], axis=0)
        normalisers = special.logsumexp(logs - mixture, axis=1)
    as_written = jax.tree.map(lambda x: x[None], runs[_POWERS.index(1.0)])
    return Timed(time.process_time() - began, least_ess(as_written))


def nutpie(name: str, seed: int) -> Timed:
    """Its sampler calls the model's compiled gradient, as it does for PyMC's JAX backend."""
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    case = CASES[name]()
    jax.config.update("jax_enable_x64", True)
    began = time.process_time()
    found = initialize_model(jax.random.key(seed), case.model, model_kwargs=case.data)
    first, unravel = ravel_pytree(found.param_info.z)
    compiled = jax.jit(jax.value_and_grad(lambda x: -found.potential_fn(unravel(x))))

    def scored(position: np.ndarray) -> tuple[float, np.ndarray]:
        density, gradient = compiled(position)
        return float(density), np.array(gradient)

    model = from_pyfunc(
        len(first),
        lambda: scored,
        lambda *_: lambda position: {"free": np.array(position)},
        [np.dtype(float)],
        [(len(first),)],
        ["free"],
    )
    lengths = {"tune": WARMUP, "draws": DRAWS, "chains": CHAINS}
    trace = sample(model, **lengths, cores=1, seed=seed, progress_bar=False)
    return Timed(time.process_time() - began, least_ess(trace.posterior["free"].to_numpy()))

"""Plain NumPyro rivals, each compiled once for all values of psi. They import no vmp_ray."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy

from benchmarks.cases.hpv_exact import EXPOSURE, N, Y, Z

DRAWS, _WARMUP = 4000, 500
_SHORT_WARMUP, _SHORT_STEPS, _SHORT_DEPTH = 200, 12, 3
_PARTICLES = 8


def _cancers(delta: Array, eta: Any) -> None:
    theta1 = numpyro.sample("theta1", dist.Normal(0.0, 100.0))
    theta2 = numpyro.sample("theta2", dist.Gamma(1.0, 0.1))
    log_mean = jnp.minimum(jnp.log(EXPOSURE) + theta1 + theta2 * delta, 300)  # for eta = 0
    numpyro.factor("Y", eta * jnp.sum(Y * log_mean - jnp.exp(log_mean)))


def _power_model(psi: Array) -> None:
    eta, c1, c2 = psi
    # The counts are conjugate, which spares each gradient the binomial's terms.
    _cancers(numpyro.sample("delta", dist.Beta(c1 + Z, c2 + N - Z)), eta)


def _nuts(model: Callable[..., None]) -> Any:
    return hmc(potential_fn_gen=lambda *args: lambda z: potential_energy(model, args, {}, z))


def _chain(
    model: Any, args: Any, start: Any, key: Array, warmup: int, draws: int, **options: Any
) -> tuple[Any, Any, Any]:
    """The last state, the unconstrained draws, and the function that takes a step."""
    init, sample = _nuts(model)

    def step(state: Any, _: None) -> Any:
        state = sample(state, args)
        return state, state.z

    state = init(start, warmup, dense_mass=True, model_args=args, rng_key=key, **options)
    state, values = jax.lax.scan(step, state, length=warmup + draws)
    return state, jax.tree.map(lambda x: x[warmup:], values), sample


@jax.jit
def hpv_stage_one(key: Array, psi: Array) -> Array:
    """Draws of delta under the power posterior."""
    start = {"delta": jnp.log((Z + 1) / (N - Z + 1)), "theta1": -2.0, "theta2": 2.0}
    _, values, _ = _chain(_power_model, (psi,), start, key, _WARMUP, DRAWS)
    return jax.nn.sigmoid(values["delta"])


hpv_stage_one_at_each = jax.jit(jax.vmap(hpv_stage_one))


@jax.jit
def hpv_stage_two(key: Array, delta: Array) -> dict[str, Array]:
    """A short chain for each delta. They share one warm-up, and run side by side."""
    start, options = {"theta1": -2.0, "theta2": 2.0}, {"max_tree_depth": (8, _SHORT_DEPTH)}
    tuned, _, sample = _chain(
        _cancers, (delta.mean(0), 1.0), start, key, _SHORT_WARMUP, 0, **options
    )

    def short_chain(key: Array, drawn: Array) -> Any:
        energy, gradient = jax.value_and_grad(
            lambda z: potential_energy(_cancers, (drawn, 1.0), {}, z)
        )(tuned.z)
        state = tuned._replace(potential_energy=energy, z_grad=gradient, rng_key=key)
        return jax.lax.fori_loop(0, _SHORT_STEPS, lambda _, s: sample(s, (drawn, 1.0)), state).z

    values = jax.vmap(short_chain)(jax.random.split(key, len(delta)), delta)
    return {"delta": delta, "theta1": values["theta1"], "theta2": jnp.exp(values["theta2"])}


def random_effects(observed: Array, psi: Array) -> None:
    m, s, g1, g2 = psi
    with numpyro.plate("group", observed.shape[1]):
        mu = numpyro.sample("mu", dist.Normal(m, s))
        sigma = numpyro.sample("sigma", dist.InverseGamma(g1, g2))
        with numpyro.plate("row", len(observed)):
            numpyro.sample("Y", dist.Normal(mu, sigma), obs=observed)


def svi_at_each(make_guide: Any, rate: float, observed: Array, example: Array) -> tuple[Any, Any]:
    """Functions that fit at all rows of psi at once, for any number of steps, and then draw."""
    guide, key = make_guide(random_effects), jax.random.key(0)
    SVI(random_effects, guide, optax.adam(rate), Trace_ELBO()).init(key, observed, example)

    def fit(psi: Array, steps: Array) -> Any:
        adam = optax.adam(lambda step: rate * 0.01 ** (step / steps))
        optimizer = optax.chain(optax.clip_by_global_norm(10.0), adam)
        svi = SVI(random_effects, guide, optimizer, Trace_ELBO(_PARTICLES))
        state = jax.lax.fori_loop(
            0,
            steps,
            lambda _, s: svi.stable_update(s, observed, psi)[0],
            svi.init(key, observed, psi),
        )
        return svi.get_params(state)

    def draw(parameters: Any, count: int) -> dict[str, Array]:
        return guide.sample_posterior(key, parameters, sample_shape=(count,))

    return jax.jit(jax.vmap(fit, (0, None))), jax.jit(draw, static_argnums=1)

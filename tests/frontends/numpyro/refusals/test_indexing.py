"""Indices out of range, which JAX clamps or drops in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan

from bound import problem_of
from vmp_ray import InputError

DATA = {"shop": [1, 2, 3, 3, 1], "year": [1999, 2000, 2001, 2002, 2003], "y": [1.5, 2, 3, 4, 5]}


def model_of(mean):
    def model(shop, year, y):
        effect = numpyro.sample("effect", dist.Normal().expand([3]))
        numpyro.sample("y", dist.Normal(mean(effect, shop) + year / 2000), obs=y)

    return model


def stepwise(effect, shop):
    return scan(lambda _, one: (None, effect[one]), None, shop)[1]


@pytest.mark.parametrize(
    "mean",
    [
        lambda effect, shop: effect[shop],
        lambda effect, shop: jnp.take(effect, shop),
        lambda effect, shop: jax.jit(lambda x, i: x[i])(effect, shop),
        lambda effect, shop: effect[0] * np.arange(3.0)[shop],
        lambda effect, shop: jax.ops.segment_sum(effect[0] * jnp.ones(5), shop, 3).sum(),
        stepwise,
    ],
    ids=["brackets", "take", "jit", "numpy", "segment_sum", "scan"],
)
def test_a_one_based_column_is_named_with_its_line(mean):
    line = mean.__code__.co_firstlineno + (mean is stepwise)
    message = rf"test_indexing.py, line {line} .*column 'shop' runs from 1 to 3.*looks 1-based"
    with pytest.raises(InputError, match=message):
        problem_of(model_of(mean), DATA)


def test_ids_with_gaps_are_not_called_one_based():
    with pytest.raises(InputError, match=r"'shop' runs from 0 to 7.*Number its groups from 0"):
        problem_of(model_of(lambda effect, shop: effect[shop]), DATA | {"shop": [0, 2, 7, 7, 0]})


@pytest.mark.parametrize(
    "mean",
    [
        lambda effect, shop: effect[shop - 1],
        lambda effect, shop: jnp.where(shop < 3, effect[shop], 0),
        lambda effect, shop: effect.at[shop].get(mode="clip"),
        lambda effect, shop: jnp.interp(effect[0] * shop, jnp.arange(3.0), effect),
    ],
    ids=["in range", "masked", "clamped on purpose", "interp"],
)
def test_an_index_that_does_no_harm_passes(mean):
    assert problem_of(model_of(mean), DATA).target.outline.latents == ["effect"]


def test_one_based_categories_are_named_too():
    def model(shop):
        numpyro.sample(
            "y", dist.Categorical(numpyro.sample("p", dist.Dirichlet(np.ones(3)))), obs=shop
        )

    with pytest.raises(InputError, match=r"site 'y'.*from 1 to 3.*1-based"):
        problem_of(model, DATA)


WITH_A_GAP = DATA | {"shop": [0, 1, -1, 2, 0]}


@pytest.mark.parametrize(
    ("mean", "reading"),
    [
        (lambda effect, shop: effect[shop] + shop, "takes the last of 3"),
        pytest.param(
            lambda effect, shop: jnp.take(effect, shop),
            "takes the last of 3",
            marks=pytest.mark.slow,
        ),
        (lambda effect, shop: np.eye(3)[shop] @ effect, "takes the last of 3"),
        pytest.param(
            lambda effect, shop: jnp.stack([effect[one] for one in shop]),
            "takes the last of 3",
            marks=pytest.mark.slow,
        ),
        pytest.param(stepwise, "takes the last of 3", marks=pytest.mark.slow),
        (lambda effect, shop: jax.nn.one_hot(shop, 3) @ effect, "fall in none"),
        pytest.param(
            lambda effect, shop: jax.ops.segment_sum(jnp.ones(5), shop, 3) @ effect,
            "fall in none",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["brackets", "take", "numpy", "loop", "scan", "one_hot", "segment_sum"],
)
def test_a_negative_code_in_the_fitted_data_is_doubted(mean, reading):
    (found,) = problem_of(model_of(mean), WITH_A_GAP).doubts
    assert found.startswith("'shop' is -1 in row 3")
    assert reading in found


@pytest.mark.parametrize(
    "mean",
    [
        lambda effect, shop: effect[-1] * shop + effect[np.arange(5) % 3 - 1],
        lambda effect, shop: jnp.where(shop == -1, 0, effect[shop] * np.arange(3.0)[shop]),
        pytest.param(lambda effect, shop: effect[jnp.asarray(shop) % 3], marks=pytest.mark.slow),
        pytest.param(
            lambda effect, shop: jax.nn.one_hot(abs(shop), 3) @ effect, marks=pytest.mark.slow
        ),
    ],
    ids=["a quantity, and the model's own", "masked", "modulo", "a sign"],
)
def test_a_negative_number_that_is_no_stray_code_is_not_doubted(mean):
    assert not problem_of(model_of(mean), WITH_A_GAP).doubts


@pytest.mark.slow
def test_a_reference_group_that_one_hot_drops_is_not_doubted():
    model = model_of(lambda effect, shop: jax.nn.one_hot(shop - 1, 3) @ effect)
    assert not problem_of(model, DATA | {"shop": [0, 1, 2, 3, 0]}).doubts


@pytest.mark.parametrize(
    ("pick", "opening"),
    [
        (lambda effect, codes: effect[codes], "the column 'town' gives the index -1"),
        (
            lambda effect, codes: np.eye(3)[codes] @ effect,
            "'town' has gaps, which the model takes for 'c'",
        ),
    ],
    ids=["jax", "numpy"],
)
@pytest.mark.slow
def test_a_gap_that_the_model_codes_with_pandas_is_doubted(pick, opening):
    def model(frame):
        codes, labels = pd.factorize(frame["town"])
        effect = numpyro.sample("effect", dist.Normal().expand([len(labels)]))
        numpyro.sample("y", dist.Normal(pick(effect, codes)), obs=frame["y"].to_numpy())

    table = pd.DataFrame({"y": DATA["y"], "town": ["a", "b", "c", None, "b"]})
    (found,) = problem_of(model, table, missing=["town"]).doubts
    assert found.startswith(opening)


@pytest.mark.slow
def test_a_mean_that_fills_a_gap_among_codes_is_doubted():
    model = model_of(lambda effect, shop: effect[shop.astype(int)])
    (found,) = problem_of(model, DATA | {"shop": [0, 1, 1.25, 2, 2]}).doubts
    assert "'shop' is 1.25 in row 3" in found
    assert "for the code 1" in found

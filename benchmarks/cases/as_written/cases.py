"""For each model: a simulated table, its sweep, and what a NumPyro user would pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

Generator = np.random.Generator


class Case(NamedTuple):
    table: pd.DataFrame  # as it is saved
    sweep: dict[str, Any]  # but for `model` and `data`
    by_hand: dict[str, Any]  # the model's arguments, prepared with no help from vmp-ray
    model: str = ""  # if it is not the case's name
    indexed: tuple[str, ...] = ()  # by a tracer, so plain NumPyro needs them as JAX arrays
    recovered_by_numpyro: bool = True  # it cannot draw discrete latents inside a scan


CASES: dict[str, Callable[[Generator], Case]] = {}


def case(make: Callable[[Generator], Case]) -> Callable[[Generator], Case]:
    CASES[make.__name__] = make
    return make


def plain(columns: dict[str, np.ndarray], **ranges: str) -> Case:
    """Every column is an argument as it stands."""
    return Case(pd.DataFrame(columns), {"hyperparameters": ranges}, columns)


@case
def regression(rng: Generator) -> Case:
    X = rng.normal(size=(80, 6))
    y = 3 + X @ [1, -0.5, 0, 0, 0.3, 2] + rng.standard_t(5, 80)
    table = pd.DataFrame(X, columns=[f"x{n}" for n in range(1, 7)]).assign(outcome=y)
    sweep = {"columns": {"X": "x*", "y": "outcome"}}
    return Case(
        table, sweep | {"hyperparameters": {"prior_sd": "LogUniform(0.2, 5)"}}, {"X": X, "y": y}
    )


@case
def varying_intercepts(rng: Generator) -> Case:
    names = np.array(
        ["Westby", "Ash Hill", "Moor End", "Low Field", "Åker", "Beck", "Kiln", "Tarn"]
    )
    farm, feed = rng.permutation(np.arange(64) % 8), rng.normal(size=64)
    milk = 22 + rng.normal(0, 1.5, 8)[farm] + feed + rng.normal(0, 2, 64)
    made = plain({"farm": names[farm], "feed": feed, "milk": milk}, spread="LogUniform(0.5, 5)")
    return made._replace(
        by_hand=made.by_hand | {"farm": np.unique(names[farm], return_inverse=True)[1]}
    )


@case
def meta_analysis(rng: Generator) -> Case:
    se = rng.uniform(0.2, 0.8, 10)
    columns = {"se": se, "estimate": rng.normal(0.4, np.hypot(0.3, se))}
    sweep = {"arguments": {"studies": 10}, "hyperparameters": {"tau_scale": "LogUniform(0.1, 2)"}}
    return Case(
        pd.DataFrame(columns).assign(author=list("ABCDEFGHIJ")), sweep, columns | {"studies": 10}
    )


@case
def local_level(rng: Generator) -> Case:
    flow = np.cumsum(rng.normal(0, 0.5, 30)) + rng.normal(0, 0.6, 30)
    return plain({"flow": flow}, drift_scale="LogUniform(0.25, 1)")._replace(indexed=("flow",))


@case
def autoregression(rng: Generator) -> Case:
    y = np.zeros(100)
    for t in range(2, 100):
        y[t] = 0.6 * y[t - 1] - 0.3 * y[t - 2] + rng.normal()
    return plain({"y": y}, lag_sd="LogUniform(0.05, 2)")._replace(indexed=("y",))


@case
def counts_with_gaps(rng: Generator) -> Case:
    reported = rng.random(25) < 0.8
    cases = rng.poisson(np.exp(2 + np.cumsum(rng.normal(0, 0.2, 25)))) * reported
    made = plain({"cases": cases, "reported": reported}, step="LogUniform(0.05, 0.5)")
    return made._replace(table=made.table.astype(int))


@case
def mixture(rng: Generator) -> Case:
    length = rng.normal(np.where(rng.random(60) < 0.35, -2, 1.8), 1)
    return plain({"length": length}, concentration="LogUniform(0.5, 30)")


@case
def occupancy(rng: Generator) -> Case:
    forest = rng.normal(size=50)
    heard = (rng.random((50, 4)) < 0.45 * (rng.random(50) < expit(0.3 + forest))[:, None]).astype(
        int
    )
    table = pd.DataFrame(heard, columns=[f"night {n}" for n in range(1, 5)]).assign(forest=forest)
    sweep = {"columns": {"heard": "night *"}, "hyperparameters": {"slope_sd": "LogUniform(0.2, 2)"}}
    return Case(table, sweep, {"forest": forest, "heard": heard})


@case
def hidden_markov(rng: Generator) -> Case:
    state = np.cumsum(rng.random(60) < 0.15) % 2
    return plain(
        {"speed": rng.normal(3.0 * state, 0.9)}, stickiness="LogUniform(0.5, 20)"
    )._replace(recovered_by_numpyro=False)


@case
def change_point(rng: Generator) -> Case:
    accidents = rng.poisson(np.where(np.arange(40) < 15, 4, 1.2))
    return plain({"accidents": accidents}, shape="Uniform(1, 6)")


@case
def partly_observed(rng: Generator) -> Case:
    age, measured = rng.normal(size=60), rng.random(60) < 0.85
    height = np.where(measured, 2 + 1.5 * age + rng.normal(size=60), np.nan)
    made = plain(
        {"age": age, "height": height, "measured": measured}, slope_sd="LogUniform(0.2, 5)"
    )
    return made._replace(
        table=made.table.astype({"measured": int}), sweep=made.sweep | {"missing": ["height"]}
    )


@case
def imputation(rng: Generator) -> Case:
    income = rng.normal(size=80)
    voted = (rng.random(80) < expit(1.2 * income)).astype(int)
    income[rng.choice(80, 10, replace=False)] = np.nan
    made = plain({"income": income, "voted": voted}, slope_sd="LogUniform(0.2, 3)")
    return made._replace(sweep=made.sweep | {"missing": ["income"]})


@case
def weighted_survey(rng: Generator) -> Case:
    age = rng.normal(size=100)
    agrees = (rng.random(100) < expit(0.5 - age)).astype(int)
    columns = {"age": age, "agrees": agrees, "weight": rng.uniform(0.2, 3, 100)}
    return plain(columns, slope_sd="LogUniform(0.1, 3)")


@case
def dose_response(rng: Generator) -> Case:
    dose, arm = np.exp(rng.normal(size=40)), rng.choice(["drug", "placebo"], 40)
    response = 10 * expit(np.log(dose) - 0.5 + 0.8 * (arm == "drug")) + rng.normal(0, 0.7, 40)
    table = pd.DataFrame({"dose": dose, "arm": arm, "response": response, "remark": None})
    sweep = {"hyperparameters": {"potency_sd": "LogUniform(0.05, 2)"}}
    return Case(table, sweep, {"df": table}, "assay.model")


@case
def smooth_curve(rng: Generator) -> Case:
    x = np.linspace(-1, 1, 40)
    made = plain(
        {"x": x, "y": np.sin(3 * x) + rng.normal(0, 0.3, 40)}, length_median="Uniform(0.3, 0.7)"
    )
    constants = {"boundary": 1.5, "bases": 10, "non_centered": True}
    return made._replace(
        sweep=made.sweep | {"arguments": constants}, by_hand=made.by_hand | constants
    )


@case
def media_mix(rng: Generator) -> Case:
    spend = rng.gamma(2, 1, (50, 3))
    sales = np.log1p(spend) @ [1.2, 0.2, 0.6] + rng.normal(0, 0.5, 50)
    table = pd.DataFrame(spend, columns=["radio", "print", "web"]).assign(sales=sales)
    sweep = {
        "columns": {"spend": ["radio", "print", "web"]},
        "arguments": {"response": "saturating"},
        "hyperparameters": {"effect_scale": ["LogUniform(0.2, 2)", "LogUniform(0.1, 1)", 1]},
    }
    return Case(table, sweep, {"spend": spend, "sales": sales, "response": "saturating"})


@case
def league(rng: Generator) -> Case:
    """The first team never plays at home, so the two columns have different labels."""
    names = np.array(["Albion", "Borough", "City", "Rovers", "Town", "United"])
    home, away = np.array([(h, a) for h in range(1, 6) for a in range(6) if a != h] * 2).T
    skill = rng.normal(size=6)
    won = (rng.random(len(home)) < expit(0.3 + skill[home] - skill[away])).astype(int)
    table = pd.DataFrame({"home": names[home], "away": names[away], "home won": won})
    sweep = {"arguments": {"teams": 6}, "hyperparameters": {"skill_sd": "LogUniform(0.2, 3)"}}
    return Case(table, sweep, {"home": home, "away": away, "home_won": won, "teams": 6})


@case
def ratings(rng: Generator) -> Case:
    """Its whole numbers are saved as 3.0."""
    judge, price = np.arange(120) % 5, rng.normal(size=120)
    stars = np.digitize(
        0.8 * price + rng.normal(0, 0.4, 5)[judge] + rng.logistic(size=120), [-1, 0, 1.5]
    )
    made = plain({"judge": judge, "price": price, "stars": stars}, cut_sd="LogUniform(0.3, 3)")
    return made._replace(table=made.table.astype(float))

"""Every benchmark model in one form: a fit, and values of psi that each have a reference."""

import json
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import vmp_ray
from benchmarks.accuracy import models, posteriordb
from benchmarks.cases import as_written, hard_models, hpv_exact, large_cases, random_effects_exact
from benchmarks.cases.any_model import fit, values_to_try
from benchmarks.cases.as_written.against_nuts import reference, tethered
from benchmarks.tools import PLAIN

LEVELS = (np.arange(199) + 0.5) / 199
REFERENCE_DRAWS = 40_000
Draws = dict[str, np.ndarray]
Errors = Callable[[Draws], float]  # the worst marginal's, in sds


class Case(NamedTuple):
    fit: Callable[[], vmp_ray.MetaPosterior]
    values: Callable[[vmp_ray.MetaPosterior], Iterator[tuple[dict[str, float], Errors]]]


def _error(summaries: dict[str, np.ndarray], draws: Draws) -> float:
    """Each site's summary has a row for each level, and then one of sds."""
    errors = []
    for site, own in summaries.items():
        own, found = own.reshape(len(own), -1), draws[site].reshape(len(draws[site]), -1)
        gaps = np.abs(np.quantile(found, LEVELS, axis=0) - own[:-1]).mean(axis=0)
        errors += list(gaps[own[-1] > 1e-12] / own[-1][own[-1] > 1e-12])
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _against(make: Callable[[], Draws], stored: Path | None = None) -> Errors:
    if stored and stored.exists():
        return partial(_error, dict(np.load(stored)))
    summaries = {
        site: np.concatenate([np.quantile(x, LEVELS, axis=0), x.std(axis=0)[None]])
        for site, x in make().items()
    }
    if stored:
        np.savez(stored, **summaries)
    return partial(_error, summaries)


def _spread(fitted: vmp_ray.MetaPosterior) -> list[dict[str, float]]:
    """The low ends, the middle and the high ends."""
    low, high = ({name: ends[side] for name, ends in fitted.ranges.items()} for side in (0, 1))
    return [low, fitted._fit.plan.problem.domain.middle, high]


def of_posteriordb(folder: Path, name: str, seed: int) -> Case:
    model, sites = posteriordb.MODELS[name], dict[str, list[Any]]()
    data, rho = posteriordb.published_data(folder, name), posteriordb.ranges_of(model)
    for scalar, own in json.loads((folder / f"{name}.quantiles.json").read_text()).items():
        sites.setdefault(re.sub(r"\[.*", "", scalar), []).append([*own["quantiles"], own["sd"]])
    errors = partial(_error, {site: np.transpose(rows) for site, rows in sites.items()})
    return Case(
        lambda: vmp_ray.fit(model, data, rho, train={"seed": seed}),
        lambda _: iter([(dict.fromkeys(rho, 1.0), errors)]),
    )


def of_random_effects() -> Case:
    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        problem = fitted._fit.plan.problem
        domain, groups = problem.domain, problem.target.model.data["Y"].T
        for psi in map(domain.values, domain.quantiles(domain.even_shares(24))):
            truth = random_effects_exact.marginals(groups, **psi)
            yield psi, partial(random_effects_exact.worst_error, truth=truth)

    return Case(partial(as_written.fitted, "random-effects", *PLAIN), values)


def of_hpv() -> Case:
    def values(_: vmp_ray.MetaPosterior) -> Iterator[Any]:
        for truth in map(hpv_exact.exact, hpv_exact.PUBLISHED):
            yield truth["psi"], partial(hpv_exact.worst_error, truth=truth)

    return Case(partial(as_written.fitted, "hpv", *PLAIN), values)


def of_own(name: str, cache: Path | None) -> Case:
    case = models.CASES[name]()

    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        more = values_to_try(case, fitted.ranges, 6)[2:] if name == "two_modes" else []
        for index, psi in enumerate(_spread(fitted) + more):
            exact = partial(case.exact, np.random.default_rng(1), REFERENCE_DRAWS, **psi)
            yield psi, _against(exact, cache and cache / f"{name}-{index}.npz")

    return Case(partial(fit, case), values)


def of_hard(name: str) -> Case:
    case = hard_models.CASES[name]()

    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        for psi in values_to_try(case, fitted.ranges, 8) if fitted.ranges else [{}]:
            rng, every = np.random.default_rng(1), case.hyperparameters | psi
            yield psi, _against(partial(case.exact, rng, REFERENCE_DRAWS, **every))

    return Case(partial(fit, case), values)


def of_large(case: large_cases.Case) -> Case:
    """The sum of all the latents counts too, since it shows missed correlations."""

    def error(exact: np.ndarray, draws: Draws) -> float:
        matrix = np.column_stack([*draws.values()])
        return _error({"all": exact}, {"all": np.column_stack([matrix, matrix.sum(axis=1)])})

    def values(_: vmp_ray.MetaPosterior) -> Iterator[Any]:
        for scale in (0.5, 1.2, 3):
            mean, covariance = case.exact(case.simulate(), scale)
            sd = np.sqrt(np.append(np.diag(covariance), covariance.sum()))
            quantiles = np.append(mean, mean.sum()) + stats.norm.ppf(LEVELS)[:, None] * sd
            psi = {"s": scale} | ({"eta": 1} if case.local else {})
            yield psi, partial(error, np.vstack([quantiles, sd]))

    return Case(case.fit, values)


def of_written(name: str, cache: Path | None) -> Case:
    folder = tempfile.TemporaryDirectory()
    case, sweep = as_written.written(name, Path(folder.name))

    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        folder.cleanup()
        target = fitted._fit.plan.problem.target
        model = partial(tethered, as_written.by_hand(name, case), target.model.idle)
        nuts, left_out = reference(model, [], REFERENCE_DRAWS // 2), [*target.model.idle]
        for index, psi in enumerate(_spread(fitted)):

            def continuous(psi: Any = psi) -> Draws:
                draws = nuts({key: float(value) for key, value in psi.items()})
                return {site: x for site, x in draws.items() if site not in left_out}

            yield psi, _against(continuous, cache and cache / f"{name}-{index}.npz")

    return Case(partial(as_written.fitted, sweep), values)


def catalogue(data: Path | None, cache: Path | None) -> dict[tuple[str, str], Callable[[], Case]]:
    """By group and name. Without its data, posteriordb is left out."""
    cases: dict[tuple[str, str], Callable[[], Case]] = {}
    for name, model in posteriordb.MODELS.items() if data else ():
        for seed in range(5 if model is posteriordb.lotka_volterra else 1):
            label = model.__name__ + f" {seed}" * bool(seed)
            cases["posteriordb", label] = partial(of_posteriordb, data, name, seed)
    cases["targets", "random_effects"], cases["targets", "hpv"] = of_random_effects, of_hpv
    cases |= {("targets", name): partial(of_own, name, cache) for name in models.CASES}
    for name, make in large_cases.CASES.items():
        group = "targets" if name == "dense_400" else "large"
        cases[group, name] = lambda make=make: of_large(make())
    cases |= {("hard", name): partial(of_hard, name) for name in hard_models.CASES}
    cases |= {("written", name): partial(of_written, name, cache) for name in as_written.CASES}
    return cases

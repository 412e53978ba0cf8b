"""Every model of the suite in one form: a fit, and values of psi that each have a reference."""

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
from benchmarks.cases import (
    as_written,
    hard_models,
    hpv_exact,
    large_cases,
    posteriordb,
    random_effects_exact,
    target_models,
)
from benchmarks.cases.distances import from_quantiles
from benchmarks.cases.plain_nuts import reference, tethered
from benchmarks.fits import PLAIN, ends_and_middle, fit, fit_large, fit_sweep, values_to_try

LEVELS = (np.arange(199) + 0.5) / 199  # those of posteriordb's files
REFERENCE_DRAWS = 40_000
Draws = dict[str, np.ndarray]
Errors = Callable[[Draws], float]  # the worst marginal's, in sds


class Case(NamedTuple):
    fit: Callable[[], vmp_ray.MetaPosterior]
    values: Callable[[vmp_ray.MetaPosterior], Iterator[tuple[dict[str, float], Errors]]]


def _error(summaries: dict[str, np.ndarray], draws: Draws) -> float:
    """Each site's summary has a row for each level, and then one of sds."""
    errors = []
    for site, summary in summaries.items():
        rows, found = summary.reshape(len(summary), -1), draws[site].reshape(len(draws[site]), -1)
        varies = rows[-1] > 1e-12
        errors += list(
            from_quantiles(found[:, varies], rows[:-1, varies], rows[-1, varies], LEVELS)
        )
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _against(make: Callable[[], Draws], cache: Path | None = None, name: str = "") -> Errors:
    """The cache keeps the summaries of the reference draws under this name."""
    stored = cache / f"{name}.npz" if cache else None
    if stored and stored.exists():
        return partial(_error, dict(np.load(stored)))
    summaries = {
        site: np.concatenate([np.quantile(x, LEVELS, axis=0), x.std(axis=0)[None]])
        for site, x in make().items()
    }
    if stored:
        stored.parent.mkdir(parents=True, exist_ok=True)
        np.savez(stored, **summaries)
    return partial(_error, summaries)


def of_posteriordb(folder: Path, name: str, seed: int) -> Case:
    model, sites = posteriordb.MODELS[name], dict[str, list[Any]]()
    data, rho = posteriordb.published_data(folder, name), posteriordb.ranges_of(model)
    for scalar, known in json.loads((folder / f"{name}.quantiles.json").read_text()).items():
        sites.setdefault(re.sub(r"\[.*", "", scalar), []).append([*known["quantiles"], known["sd"]])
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

    return Case(partial(fit_sweep, "random-effects", *PLAIN), values)


def of_hpv() -> Case:
    def values(_: vmp_ray.MetaPosterior) -> Iterator[Any]:
        for truth in map(hpv_exact.exact, hpv_exact.PUBLISHED):
            yield truth["psi"], partial(hpv_exact.worst_error, truth=truth)

    return Case(partial(fit_sweep, "hpv", *PLAIN), values)


def of_target(name: str, cache: Path | None) -> Case:
    case = target_models.CASES[name]()

    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        more = values_to_try(case, fitted.ranges, 6)[2:] if name == "two_modes" else []
        for index, psi in enumerate(ends_and_middle(fitted) + more):
            exact = partial(case.exact, np.random.default_rng(1), REFERENCE_DRAWS, **psi)
            yield psi, _against(exact, cache, f"{name}-{index}")

    return Case(partial(fit, case), values)


def of_hard(name: str) -> Case:
    case = hard_models.CASES[name]()

    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        for psi in values_to_try(case, fitted.ranges, 8):
            rng, every = np.random.default_rng(1), case.hyperparameters | psi
            yield psi, _against(partial(case.exact, rng, REFERENCE_DRAWS, **every))

    return Case(partial(fit, case), values)


def of_large(case: large_cases.Case) -> Case:
    def error(exact: np.ndarray, draws: Draws) -> float:
        return _error({"all": exact}, {"all": large_cases.columns_and_sum(draws)})

    def values(_: vmp_ray.MetaPosterior) -> Iterator[Any]:
        for scale in (0.5, 1.2, 3):
            mean, sd = case.marginals(case.simulate(), scale)
            quantiles = mean + stats.norm.ppf(LEVELS)[:, None] * sd
            psi = {"s": scale} | ({"eta": 1} if case.local else {})
            yield psi, partial(error, np.vstack([quantiles, sd]))

    return Case(partial(fit_large, case), values)


def of_written(name: str, cache: Path | None) -> Case:
    folder = tempfile.TemporaryDirectory()
    case, sweep = as_written.written(name, Path(folder.name))

    def values(fitted: vmp_ray.MetaPosterior) -> Iterator[Any]:
        folder.cleanup()
        target = fitted._fit.plan.problem.target
        model = partial(tethered, as_written.by_hand(name, case), target.model.idle)
        nuts, left_out = reference(model, [], REFERENCE_DRAWS // 2), [*target.model.idle]
        for index, psi in enumerate(ends_and_middle(fitted)):

            def continuous(psi: Any = psi) -> Draws:
                draws = nuts({key: float(value) for key, value in psi.items()})
                return {site: x for site, x in draws.items() if site not in left_out}

            yield psi, _against(continuous, cache, f"{name}-{index}")

    return Case(partial(fit_sweep, sweep), values)


def cases_by_group_and_name(
    data: Path | None, cache: Path | None
) -> dict[tuple[str, str], Callable[[], Case]]:
    """Without its data, posteriordb is left out."""
    cases: dict[tuple[str, str], Callable[[], Case]] = {}
    if data:
        for name, model in posteriordb.MODELS.items():
            for seed in range(5 if model is posteriordb.lotka_volterra else 1):
                label = f"{model.__name__} {seed}" if seed else model.__name__
                cases["posteriordb", label] = partial(of_posteriordb, data, name, seed)
    cases["targets", "random_effects"], cases["targets", "hpv"] = of_random_effects, of_hpv
    cases |= {("targets", name): partial(of_target, name, cache) for name in target_models.CASES}
    for name, make in large_cases.CASES.items():
        group = "targets" if name == "dense_400" else "large"
        cases[group, name] = lambda make=make: of_large(make())
    cases |= {("hard", name): partial(of_hard, name) for name in hard_models.CASES}
    cases |= {("written", name): partial(of_written, name, cache) for name in as_written.CASES}
    return cases

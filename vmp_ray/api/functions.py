"""The public functions: `run`, `load`, `compare`, `fit` and `audit`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from vmp_ray.api.comparing import Comparison, compared
from vmp_ray.api.fit import Fit, StoredFit
from vmp_ray.api.matrix import Matrix
from vmp_ray.api.planning import live_plan
from vmp_ray.api.posterior import MetaPosterior, Study
from vmp_ray.binding.audit import audited
from vmp_ray.binding.inputs import as_given
from vmp_ray.errors import FitError, InputError, TrustWarning
from vmp_ray.frontends.numpyro import exact_text
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.readers.draws import IN_MEMORY
from vmp_ray.source.model_source import ModelSource, find_model
from vmp_ray.store.matrix_directory import MatrixDirectory, directory_at
from vmp_ray.study.matrix import MatrixOutcome, matrix_outcome
from vmp_ray.sweep.sweep_file import SweepSource, read_sweep
from vmp_ray.sweep.validation import parse_sweep

Given: TypeAlias = Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str] | None  # data


def run(
    sweep: SweepSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Sequence[str] = (),
    address: str | None = None,
) -> Study | Matrix:
    """Run a sweep on Ray, or resume it. This is the command `vmp-ray run`.

    Args:
        sweep: The path of a sweep file, the name of a bundled sweep, or a mapping with the keys
            of a sweep file. docs/sweep-file.md lists those keys.
        out: The run directory. By default it is `runs/NAME`, after the sweep's name. Work that
            is already stored there is not done again.
        overrides: Changes to the sweep, such as `["train.steps=2000"]`.
        address: The `HOST:PORT` of a Ray cluster to join, or "auto". By default, a private Ray
            is started on this machine, unless you have started one yourself.

    Returns:
        The finished `Study` or, if the sweep has a `matrix`, the finished `Matrix`.

    Raises:
        InputError: If the sweep, its model or its data are wrong. No work has begun.
        FitError: If some work failed. Whatever finished is stored, and `run` resumes from it.

    Example:
        >>> study = vmp_ray.run("survey", out="runs/survey")
        >>> study.sample(1000, eta=0.5, bias_scale=1)["phi"].shape
        (1000,)
    """
    from vmp_ray.cluster.session import started_for  # `fit` and `load` need none of it

    with started_for(sweep, out, address) as session:
        from vmp_ray.api.runner import run_sweep  # while Ray starts

        done = run_sweep(sweep, out, overrides, session)
    if isinstance(done, MatrixOutcome):
        if done.failures:
            raise FitError(f"some work in {done.directory.path} failed {done.failures[0]}")
        return Matrix(done)
    if failures := done.outcome().results.failures:
        raise FitError(f"some work in {done.path} failed. {failures[0]}")
    return Study(StoredFit(done))


def load(directory: str | os.PathLike[str]) -> Study | Matrix:
    """Open a finished run. This executes its model file, so load only runs that you trust.

    Its files are checked first. Damaged results are rebuilt from the stored work, with a note.

    Args:
        directory: A run directory that this release or an earlier one wrote.

    Returns:
        Its `Study` or, if the sweep had a `matrix`, its `Matrix`.

    Raises:
        InputError: If it is not a run directory, or is unfinished, or its model, data or fit
            are damaged.

    Example:
        >>> study = vmp_ray.load("runs/survey")
        >>> sorted(study.sample(1000, eta=0.5, bias_scale=1))
        ['bias', 'phi']
    """
    if isinstance(stored := directory_at(directory), MatrixDirectory):
        return Matrix(matrix_outcome(stored))
    return Study(StoredFit(stored))


def compare(
    *runs: MetaPosterior | Matrix | str | os.PathLike[str],
    at: Any = None,
    draws: int = 4000,
    seed: int = 0,
) -> Comparison:
    """Set finished runs side by side. This is the command `vmp-ray compare`.

    Args:
        *runs: Two or more run directories or fits. A matrix stands for its cells.
        at: The hyperparameter values to compare them at: a mapping, or a list or frame of them.
            By default, each value at which some run has results, and which all the runs cover.
        draws: How many to make, where a run has stored no corrected draws' summary.
        seed: Of those draws.

    Returns:
        A `Comparison`.

    Raises:
        InputError: If a run cannot be opened, or no value lies in the ranges of them all.

    Example:
        >>> found = vmp_ray.compare("runs/survey", "runs/survey", at={"eta": 1, "bias_scale": 1})
        >>> list(found.tables["posteriors"]["scalar"])
        ['phi', 'phi', 'bias', 'bias']
    """
    return compared(runs, at, draws, seed)


def fit(
    model: Any,
    data: Given = None,
    hyperparameters: Mapping[str, Any] | None = None,
    temper: Mapping[str, Sequence[str]] | None = None,
    local: Sequence[str] | None = None,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    missing: Sequence[str] | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    arguments: Mapping[str, Any] | None = None,
    claims: str | Sequence[str] | None = None,
    functions: Sequence[Callable[..., Any]] = (),
    train: Mapping[str, Any] | None = None,
    flow: Mapping[str, Any] | None = None,
    upstream: Any = None,
) -> MetaPosterior:
    """Fit a model's posterior at every hyperparameter value, in this process.

    It uses no Ray and writes no files, which suits a notebook. The arguments are the sections
    of a sweep file, which docs/sweep-file.md describes in full.

    Args:
        model: A NumPyro model. Each of its arguments is data, a hyperparameter or a constant.
            Or a `pm.Model` or a `bambi.Model`, with its data inside, or a function that takes
            columns and returns one (docs/pymc.md).
        data: A mapping, a pandas frame or a file's path. The model gets each entry that it names,
            with text as codes and dates as dates. It may also take the whole frame.
        hyperparameters: For each name, a number to fix it, or the range that the fit should
            cover. A range is a distribution, as text such as "Uniform(0, 1)" or from NumPyro.
            A list of these makes a vector. A name such as "slope.scale" or "slope.width" varies
            that site's prior, and needs no argument.
        temper: For each learning rate, the observed sites whose likelihood is raised to that
            power. The rate must be listed under `hyperparameters` too.
        local: For semi-modular inference, the latent sites that are fitted again, untempered,
            given the others.
        columns: For an argument of the model, the entry of `data` that it should get. A list of
            names, or a pattern such as "x*", gives it a matrix of those columns.
        missing: The columns whose gaps should reach the model as NaN. Other gaps are refused.
        levels: For a text column, its labels in the order of their codes, such as
            `{"pain": ["low", "medium", "high"]}`. Other labels are coded in sorted order.
        arguments: Constants of any type, which the model gets as they are.
        claims: Comparisons whose probability is followed, such as "slope > 0".
        functions: Quantities to follow besides the sites, which a claim can name. Each takes the
            dict of draws and gives a value for every draw.
        train: Settings of the training, such as `{"steps": 2000}`. By default it goes on until
            the fit is good or no longer improves.
        flow: Settings of the normalising flow, such as `{"layers": 4}`.
        upstream: Someone else's draws, which name arguments or latent sites. The result is then
            the cut posterior (docs/upstream.md). Give a file or a list of them, ArviZ's draws, a
            frame or a mapping of arrays with a row for each draw, or a fit or run of our own.

    Returns:
        A `MetaPosterior`.

    Raises:
        InputError: If the model, the data or a setting is wrong.
        FitError: If training diverges.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y, scale):
        ...     mu = numpyro.sample("mu", dist.Normal(0, scale))
        ...     numpyro.sample("y", dist.Normal(mu, 1), obs=y)
        >>> ranges = {"scale": "LogUniform(0.1, 10)"}
        >>> fitted = vmp_ray.fit(model, {"y": [1.0, 2.0, 3.0]}, ranges, train={"steps": 500})
        >>> print(fitted.sample(10_000, scale=1)["mu"].mean().round(1))
        1.5
    """
    sections = {"hyperparameters": hyperparameters, "temper": temper, "local": local}
    sections |= {"columns": columns, "missing": missing, "levels": levels, "arguments": arguments}
    sections |= {"upstream": None if upstream is None else IN_MEMORY}
    sweep = parse_sweep(
        {"model": "function", "claims": claims, "train": train, "flow": flow, **sections}
    )
    plan, bound = live_plan(sweep, model, data, functions, as_given, upstream)
    return MetaPosterior(Fit.trained(plan, bound, model))


def audit(
    model: Any,
    data: Given = None,
    *,
    claims: str | Sequence[str] | None = None,
    functions: Sequence[Callable[..., Any]] = (),
    columns: Mapping[str, str | Sequence[str]] | None = None,
    missing: Sequence[str] | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    arguments: Mapping[str, Any] | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    leave_out: str | None = None,
    overrides: Sequence[str] = (),
    upstream: Any = None,
) -> MetaPosterior:
    """Find how a model's posterior depends on its priors, with no change to the model.

    One fit covers every top-level prior from a fifth to five times its width, and the likelihood
    raised to powers from 0.5 to 2. It also tries each of those priors with heavier tails, and moved
    by one sd each way. This is the command `vmp-ray audit`, but it works in this process and writes
    no files. docs/audit.md explains the answer.

    Args:
        model: As in `fit`, or a reference to one such as "model.py:model".
        data: As in `fit`.
        claims: As in `fit`.
        functions: As in `fit`.
        columns: As in `fit`.
        missing: As in `fit`.
        levels: As in `fit`.
        arguments: As in `fit`.
        scenarios: More alternatives, by name. Each has new priors by site, as text or from NumPyro,
            or hyperparameter values, or "arguments", as in `{"sceptic": {"mu": "Normal(0, 0.3)"}}`.
        leave_out: A column, each of whose groups is left out in turn. Or "rows", to search for the
            fewest rows whose removal tips each claim.
        overrides: Changes to the audit's sweep, such as `["hyperparameters.tau.width=1"]`.
        upstream: As in `fit`.

    Returns:
        A `MetaPosterior`. Print or display it for the verdict. Its `tables` have "priors",
        "worst_cases" and "summaries". With claims they also have "safe_ranges", "claims",
        "tipping_points", "scenarios" and, if asked for, "left_out".

    Raises:
        InputError: If the model, the data or a setting is wrong.
        FitError: If training diverges.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     mu = numpyro.sample("mu", dist.Normal(0, 1))
        ...     numpyro.sample("y", dist.Normal(mu, 1), obs=y)
        >>> print(vmp_ray.audit(model, {"y": [5.0, 6.0]}).tables["priors"]["diagnosis"][0])
        prior-data conflict
    """
    sections = {"claims": claims, "columns": columns, "missing": missing, "arguments": arguments}
    sections |= {"levels": levels, "scenarios": _as_text(scenarios), "leave_out": leave_out}
    sections |= {"upstream": None if upstream is None else IN_MEMORY}
    given = {key: section for key, section in sections.items() if section is not None}
    sweep = read_sweep({"model": "function", **given}, overrides, is_stored=False).sweep
    if sweep.search:
        raise InputError("a search needs Ray. Use the command vmp-ray audit")
    if upstream is None and sweep.upstream:  # an override gave it
        upstream = sweep.upstream
    origin = find_model(model, Path.cwd()) if isinstance(model, str) else model
    with precision(sweep.train.x64):
        live = origin.load() if isinstance(origin, ModelSource) else origin
    if isinstance(origin, ModelSource):
        origin = origin.keeping(live)
    plan, bound = live_plan(sweep, live, data, functions, audited, upstream)
    fitted = Fit.trained(plan, bound, origin)
    fitted.known_outcome = fitted.finished(for_report=False, announces=True)
    found = MetaPosterior(fitted)
    for doubt in found.warnings:
        if doubt not in plan.problem.doubts:  # those were given before the work
            warnings.warn(doubt, TrustWarning, stacklevel=2)
    return found


def _as_text(given: Any, key: str = "scenarios") -> Any:
    """A sweep holds each distribution as text."""
    if isinstance(given, Mapping) and not key.endswith(".arguments"):
        return {name: _as_text(value, f"{key}.{name}") for name, value in given.items()}
    if not hasattr(given, "log_prob"):
        return given
    try:
        return exact_text(given)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None

"""What each command does. Results go to standard output, and each gives an exit status."""

import json
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from vmp_ray.api import drawing
from vmp_ray.api.comparing import compared
from vmp_ray.api.drawing import Options
from vmp_ray.api.fit import StoredFit
from vmp_ray.api.matrix_planning import forecast_of, read_matrix
from vmp_ray.api.planning import plan_of
from vmp_ray.api.posterior import Study
from vmp_ray.api.reports import store_matrix_report, store_report
from vmp_ray.binding.audit import audited, sweep_text
from vmp_ray.binding.binding import RESERVED_NAMES
from vmp_ray.binding.inputs import Inputs
from vmp_ray.cluster import fetching
from vmp_ray.cluster.session import RaySession
from vmp_ray.cluster.submission import JobsServer
from vmp_ray.errors import FitError, InputError
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.inference.psi.rho import flattened
from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.questions.functions import loaded
from vmp_ray.reporting.extra import show_inferred
from vmp_ray.reporting.terminal.bar import is_watched
from vmp_ray.reporting.terminal.matrix import matrix_preview, matrix_text
from vmp_ray.reporting.terminal.preview import preview
from vmp_ray.reporting.terminal.progress import Progress
from vmp_ray.reporting.terminal.results import selection_lines, summary_text
from vmp_ray.reporting.terminal.status import status_text
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.tracker import create_dashboard
from vmp_ray.source.model_source import find_function
from vmp_ray.store.export import check_destination, draws_table, write_draws, write_tree
from vmp_ray.store.files import write_csv, write_table
from vmp_ray.store.matrix_directory import MatrixDirectory, directory_at
from vmp_ray.store.results import Choice
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.matrix import MatrixOutcome, MatrixPlan, matrix_outcome
from vmp_ray.study.mending import mend, stored_plan
from vmp_ray.sweep.sweep_file import read_tree
from vmp_ray.units.base import Unit
from vmp_ray.units.fit import FitUnit


def run(sweep: str, overrides: list[str], out: str | None, session: RaySession) -> int:
    from vmp_ray.api.runner import run_sweep  # the other commands need none of its imports

    return conclusion(run_sweep(sweep, out, overrides, session))


def audit(model: str, data: str | None, overrides: list[str], out: str, session: RaySession) -> int:
    from vmp_ray.api.matrix_runner import run_matrix
    from vmp_ray.api.runner import run_study

    directory = RunDirectory(out)
    tree = replace(read_tree({"model": model, "data": data}, overrides), name=directory.path.name)
    if tree.crossing:
        return conclusion(run_matrix(read_matrix(tree, audited), MatrixDirectory(out), session))
    inputs, plan = plan_of(tree, audited, out)
    run_study(inputs, plan, directory, session)
    status = conclusion(directory)
    print(f"Sweep, to edit: {directory.keep_sweep(sweep_text(inputs.sweep))}")
    return status


def conclusion(done: RunDirectory | MatrixOutcome) -> int:
    if isinstance(done, MatrixOutcome):
        text, report_path, failures = matrix_text(done), done.directory.report_path, done.failures
    else:
        outcome, report_path = done.outcome(), done.report_path
        text, failures = summary_text(outcome), outcome.results.failures
    print(f"{text}\nReport: {report_path}")
    return 1 if failures else 0


def _for_cluster(sweep: str, overrides: list[str]) -> Inputs | MatrixPlan:
    """If W&B is off here by choice, it stays off, whatever key the head has."""
    tree = read_tree(sweep, overrides)
    mode = choose_mode(tree.first_sweep.wandb.mode)
    if mode.name != "online" and mode.is_chosen:
        tree = read_tree(sweep, [*overrides, f"wandb.mode={mode.name}"])
    return read_matrix(tree) if tree.crossing else plan_of(tree)[0]


def submit(
    sweep: str | None,
    overrides: list[str],
    address: str,
    out: str | None,
    detach: bool,
    follow: str | None,
    stop: str | None,
) -> int:
    if [sweep, follow, stop].count(None) != 2:
        raise InputError("submit takes one of a sweep, --follow JOB and --stop JOB")
    inputs = _for_cluster(sweep, overrides) if sweep else None
    jobs = JobsServer(address)
    if stop:
        print(f"Job {stop} {'is stopped' if jobs.stop(stop) else 'had already ended'}.")
        return 0
    job = jobs.submit(inputs, out or f"~/runs/{inputs.name}") if inputs else str(follow)
    where = f"Results: {jobs.out_of(job)} on the cluster's head node"
    print(f"Job: {job}\n{where}", flush=True)
    again = f"vmp-ray submit --address {shlex.quote(address)}"
    hints = f"Follow it: {again} --follow {job}\nStop it:   {again} --stop {job}"
    bring = f"Bring the results here: vmp-ray fetch {job} --address {shlex.quote(address)}"
    if inputs:
        print(
            "If that node's disk may vanish, give --out a path on shared storage.", file=sys.stderr
        )
    if detach:
        print(f"{hints}\n{bring}", file=sys.stderr)
        return 0
    try:
        status = jobs.follow(job, lambda text: print(text, end="", flush=True))
    except (KeyboardInterrupt, FitError):
        print(f"The job is left as it is.\n{hints}", file=sys.stderr)
        raise
    print(bring, file=sys.stderr)
    return status


def fetch(job: str, address: str, out: str | None) -> int:
    directory = fetching.fetch(JobsServer(address), job, out)
    if not directory.has_results:
        print("The study has not finished. Fetch it again later, for the rest.", file=sys.stderr)
    print(directory.path)
    return 0


def status(directory: str) -> int:
    print(status_text(directory_at(directory)))
    return 0


def dashboard(directory: str) -> int:
    print(create_dashboard(directory_at(directory)))
    return 0


def check(sweep: str, overrides: list[str]) -> int:
    if (tree := read_tree(sweep, overrides)).crossing:
        print(matrix_preview(tree.crossing, forecast_of(tree)), flush=True)
    else:
        print(preview(*plan_of(tree)), flush=True)
    print(choose_mode(tree.first_sweep.wandb.mode), file=sys.stderr)
    return 0


@contextmanager
def _opened(directory: str) -> Iterator[StoredFit]:
    """A fit that says on standard error what it has to compute."""
    fit = StoredFit(RunDirectory(directory))
    with Progress() as progress:

        def show(unit: Unit, report: TrainingReport | None) -> None:
            if report and isinstance(unit, FitUnit):
                steps = unit.recipe.train.steps
                progress.update(unit.label, report.step, steps, report.objective)
            else:
                progress.line(f"{unit.label}: started")

        if not is_watched():  # otherwise it has a bar
            fit.on_progress = show
        yield fit


def select(
    directory: str,
    values: list[str],
    criterion: str,
    function: str | None,
    as_json: bool,
    **options: Any,
) -> int:
    hold = _named_numbers(values) or None
    if function and criterion != "function":
        raise InputError("--function goes with --criterion function")
    with _opened(directory) as fit:
        chosen = (
            loaded(find_function(function, Path.cwd()), fit.plan.problem) if function else criterion
        )
        selection = Study(fit).select(chosen, hold=hold, **options)
    result = {name: value for name, value in vars(selection).items() if name != "profiles"}
    if as_json:
        # JSON has no NaN, so an undefined number is null.
        print(json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None)))
    else:
        print("\n".join(selection_lines(criterion, Choice(**result))))
    return 0


def sample(
    directory: str, values: list[str], draws: int, seed: int, out: str | None, **options: Any
) -> int:
    psi = _named_numbers(values)
    if out is not None:
        check_destination(Path(out))
    with _opened(directory) as fit:
        result, correction = drawing.sample(fit, draws, seed, Options(**options), psi)
    labels, facts = fit.plan.problem.labels, {"method": options["method"]}
    if correction == "flow":  # the others have been announced
        print("The draws are the flow's own.", file=sys.stderr)
    how = {"correction": correction} if correction else {}
    _write(result, out, labels, how | psi | facts, "posterior")
    return 0


def export(
    directory: str, values: list[str], draws: int, seed: int, out: str, **options: Any
) -> int:
    psi = _named_numbers(values)
    check_destination(Path(out), (".nc",))
    with _opened(directory) as fit:
        write_tree(Path(out), drawing.export(fit, draws, seed, Options(**options), psi))
    print(f"Wrote {draws} draws to {out}", file=sys.stderr)
    return 0


def predict(
    directory: str,
    values: list[str],
    data: str | None,
    draws: int,
    seed: int,
    out: str | None,
    new_labels: bool,
    **options: Any,
) -> int:
    psi = _named_numbers(values)
    if out is not None:
        check_destination(Path(out))
    with _opened(directory) as fit:
        result = drawing.predict(fit, draws, data, seed, Options(**options), psi, new_labels)
    _write(result, out, {}, psi | {"method": options["method"]}, "posterior_predictive")
    return 0


def infer(
    directory: str,
    values: list[str],
    data: str,
    draws: int,
    seed: int,
    out: str | None,
    correction_budget: float | None,
) -> int:
    psi, path = _named_numbers(values), None if out is None else Path(out)
    if path:
        check_destination(path)
    with _opened(directory) as fit:
        result, labels = drawing.infer(fit, draws, data, seed, correction_budget, psi)
    _write(result, out, labels, psi, "posterior")
    for line in show_inferred(fit.plan.extension, result, labels, path):
        print(line, file=sys.stdout if path else sys.stderr)
    return 0


def _write(
    draws: Draws, out: str | None, labels: Labels, facts: dict[str, Any], group: str
) -> None:
    if out is None:
        write_csv(sys.stdout, draws_table(draws, labels))
    else:
        write_draws(Path(out), draws, labels, facts, group)
        print(f"Wrote {len(next(iter(draws.values())))} draws to {out}", file=sys.stderr)


def report(directory: str) -> int:
    if isinstance(run := directory_at(directory), MatrixDirectory):
        store_matrix_report(matrix_outcome(run))
    else:
        mend(run, lambda: stored_plan(run, run.inputs()))
        store_report(run)
    print(run.report_path)
    return 0


def compare(runs: list[str], draws: int, seed: int, out: str | None) -> int:
    values = [text for text in runs if "=" in text and not Path(text).exists()]
    folders = [text for text in runs if text not in values]
    found = compared(folders, _named_numbers(values) or None, draws, seed)
    for name, table in found.tables.items() if out else ():
        write_table(Path(str(out), f"{name}.csv"), table)
    print(found)
    return 0


def _named_numbers(pairs: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for pair in pairs:
        name, _, text = pair.partition("=")
        if name in RESERVED_NAMES:
            raise InputError(f"'{name}' is not a hyperparameter. See vmp-ray sample --help")
        if name in values:
            raise InputError(f"{name} is given twice")
        try:
            is_vector = text.startswith("[") and text.endswith("]")
            value = [*map(float, text[1:-1].split(","))] if is_vector else float(text)
        except ValueError:
            raise InputError(
                f"write '{pair}' as name=number, such as eta=0.5 or scale=[1,2]"
            ) from None
        values |= flattened({name: value})
    return values

"""What each command does. Results go to standard output, and each gives an exit status."""

import sys
from pathlib import Path

from vmp_ray import api
from vmp_ray.config.inputs import RESERVED_NAMES, read_inputs
from vmp_ray.errors import InputError
from vmp_ray.reporting.html import write_report
from vmp_ray.reporting.summary import summary_text
from vmp_ray.service.plan import Plan
from vmp_ray.service.preview import preview
from vmp_ray.store.export import check_destination, draws_table, write_draws
from vmp_ray.store.files import as_csv
from vmp_ray.store.run_directory import RunDirectory


def run(sweep: str, overrides: list[str], out: str | None, address: str | None) -> int:
    directory = api.run_sweep(sweep, out, overrides, address)
    outcome = directory.outcome()
    print(summary_text(outcome))
    print(f"Report: {directory.report_path}")
    return 1 if outcome.results["failures"] else 0


def check(sweep: str, overrides: list[str]) -> int:
    inputs, problem = read_inputs(sweep, overrides)
    print(preview(inputs, Plan(inputs.sweep, problem)))
    return 0


def sample(
    directory: str, values: list[str], draws: int, out: str | None, method: str, seed: int
) -> int:
    psi = _named_numbers(values)
    if out is not None:
        check_destination(Path(out))
    study = api.load(directory)
    result = study.sample(draws, seed, method=method, **psi)
    if out is None:
        sys.stdout.write(as_csv(draws_table(result)))
    else:
        write_draws(Path(out), result, {**psi, "method": method})
        print(f"Wrote {draws} draws to {out}", file=sys.stderr)
    return 0


def report(directory: str) -> int:
    print(write_report(RunDirectory(directory)))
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
            values[name] = float(text)
        except ValueError:
            raise InputError(f"write '{pair}' as name=number, such as eta=0.5") from None
    return values

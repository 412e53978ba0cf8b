"""The commands' arguments and flags. This imports no JAX, so that `--help` is quick."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vmp_ray import __version__
from vmp_ray.inference.analysis.criteria import CRITERIA


def parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="vmp-ray",
        description="Fit a NumPyro model's posterior at every hyperparameter value, at once.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"vmp-ray {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working as soon as a similar flag was added.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    audit = command("audit", "find how a model's posterior depends on its priors")
    audit.add_argument("model", metavar="MODEL", help="such as model.py:model")
    audit.add_argument(
        "data",
        nargs="?",
        metavar="DATA",
        help="a table, or a .json or .npz file, unless the model holds its data",
    )
    audit.add_argument(
        "overrides", nargs="*", default=[], metavar="key=value", help="such as 'claims=slope > 0'"
    )
    audit.add_argument("--out", metavar="DIR", help="the run directory (default: runs/NAME-audit)")

    run = command("run", "run a sweep, or resume it")
    check = command("check", "validate a sweep, its data and its model, and print the plan")
    submit = command("submit", "send a sweep to a cluster through Ray Jobs, and follow it")
    for reader in (run, check, submit):
        reader.add_argument(
            "sweep",
            nargs="?" if reader is submit else None,
            metavar="SWEEP",
            help="a sweep file, or a bundled sweep's name",
        )
        reader.add_argument(
            "overrides", nargs="*", default=[], metavar="key=value", help="such as train.steps=2000"
        )
    run.add_argument("--out", metavar="DIR", help="the run directory (default: runs/NAME)")
    run.add_argument("--address", metavar="ADDR", help="join this Ray cluster; do not start one")
    submit.add_argument("--address", required=True, metavar="URL", help="the Ray dashboard's")
    submit.add_argument("--out", metavar="DIR", help="on the head node (default: ~/runs/NAME)")
    submit.add_argument("--detach", action="store_true", help="do not follow the log")
    submit.add_argument("--follow", metavar="JOB", help="follow a job that was sent earlier")
    submit.add_argument("--stop", metavar="JOB", help="stop a job; sending it again resumes it")

    fetch = command("fetch", "bring a submitted study's run directory here")
    fetch.add_argument(
        "job", metavar="JOB", help="as submit printed it, or a path on the head node"
    )
    fetch.add_argument("--address", required=True, metavar="URL", help="the Ray dashboard's")
    fetch.add_argument("--out", metavar="DIR", help="on this machine (default: runs/NAME)")

    compare = command("compare", "set finished runs side by side")
    compare.add_argument(
        "runs", nargs="+", metavar="DIR", help="two or more, or a matrix; then any name=value"
    )
    compare.add_argument("--draws", type=int, default=4000, metavar="N", help="default: 4000")
    compare.add_argument("--seed", type=int, default=0, help="default: 0")
    compare.add_argument("--out", metavar="DIR", help="a folder for the tables, as CSV")

    sample = command("sample", "draw from a finished run at any hyperparameter values")
    export = command("export", "write draws, predictions and log densities for ArviZ")
    predict = command("predict", "draw the observed sites, for the fitted rows or new ones")
    infer = command("infer", "draw the local sites of new suspect data, with no refit")
    select = command("select", "choose the hyperparameters of a finished run")
    report = command("report", "rebuild DIR/report.html")
    status = command("status", "show a run's progress and failures")
    dashboard = command("dashboard", "create the run's workspace in W&B")
    for reader in (sample, export, predict, infer, select, report, status, dashboard):
        reader.add_argument("directory", metavar="DIR", help="a run directory")
    for drawer in (sample, export, predict, infer):
        drawer.add_argument(
            "values", nargs="*", default=[], metavar="name=value", help="such as eta=0.5"
        )
        drawer.add_argument("--draws", type=int, default=4000, metavar="N", help="default: 4000")
        drawer.add_argument(
            "--correction-budget",
            type=float,
            metavar="X",
            help=f"X times the usual work (default: {0.1 if drawer is infer else 1})",
        )
        drawer.add_argument("--seed", type=int, default=0, help="default: 0")
    for drawer in (sample, export, predict):
        drawer.add_argument(
            "--method",
            choices=("auto", "vmp", "vp", "nuts"),
            default="auto",
            help="auto (the default) corrects the VMP's draws as needed; vp and nuts fit on demand",
        )
    for drawer in (sample, predict, infer):
        drawer.add_argument(
            "--out", metavar="FILE", help=".csv or .nc (default: CSV on standard output)"
        )
    export.add_argument("--out", required=True, metavar="FILE.nc", help="the file to write")
    predict.add_argument("--data", metavar="FILE", help="new rows (default: the fitted ones)")
    predict.add_argument(
        "--new-labels", action="store_true", help="a label that the fit never saw is a new group"
    )
    infer.add_argument("--data", required=True, metavar="FILE", help="the new rows")
    sample.add_argument(
        "--sites", type=lambda text: text.split(","), metavar="A,B", help="default: every site"
    )
    sample.add_argument(
        "--resample", action="store_true", help="only resample the flow's draws, needed or not"
    )
    sample.add_argument(
        "--extrapolate", action="store_true", help="allow values outside the trained range"
    )

    select.add_argument(
        "values", nargs="*", default=[], metavar="name=value", help="values to hold fixed"
    )
    select.add_argument("--criterion", required=True, choices=tuple(CRITERIA))
    select.add_argument(
        "--site", metavar="NAME", help="observed for elpd and waic; latent for pmse and log_score"
    )
    select.add_argument(
        "--truth", metavar="FILE", help="for pmse and log_score: the site's known values"
    )
    select.add_argument(
        "--folds",
        type=int,
        metavar="K",
        help="for elpd (default: up to 30 points, one each; else 10)",
    )
    select.add_argument(
        "--function", metavar="FILE.py:NAME", help="a JAX function of the draws, to maximise"
    )
    for flag, summary in (
        ("--minimize", "the function is a loss"),
        ("--refine", "train on around the optimum, and choose again"),
    ):
        select.add_argument(flag, action="store_true", default=None, help=summary)
    select.add_argument("--json", action="store_true", dest="as_json", help="print JSON")
    return parser, dict(commands.choices)


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    parser, commands = parsers()
    if not arguments or arguments[0] not in commands:
        parser.parse_args(arguments)  # prints the help, the version or an error, and exits
    # Intermixed parsing lets key=value pairs stand after the flags as well as before them.
    options = vars(commands[arguments[0]].parse_intermixed_args(arguments[1:]))
    if (
        arguments[0] == "audit"
        and "=" in (data := options["data"] or "")
        and not Path(data).exists()
    ):
        options |= {"data": None, "overrides": [data, *options["overrides"]]}
    return arguments[0], options

"""The `vmp-ray` command: argument parsing and exit statuses."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from vmp_ray import __version__
from vmp_ray.cli.interrupts import raise_on_signals
from vmp_ray.compile_cache import use_compile_cache
from vmp_ray.errors import FitError, InputError, TrustWarning, without_secrets


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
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

    sample = command("sample", "draw from a finished run at any hyperparameter values")
    select = command("select", "choose the hyperparameters of a finished run")
    report = command("report", "rebuild DIR/report.html")
    status = command("status", "show a run's progress and failures")
    dashboard = command("dashboard", "create the run's workspace in W&B")
    for reader in (sample, select, report, status, dashboard):
        reader.add_argument("directory", metavar="DIR", help="a run directory")
    sample.add_argument(
        "values", nargs="*", default=[], metavar="name=value", help="such as eta=0.5"
    )
    sample.add_argument("--draws", type=int, default=4000, metavar="N", help="default: 4000")
    sample.add_argument(
        "--out", metavar="FILE", help=".csv or .nc (default: CSV on standard output)"
    )
    sample.add_argument(
        "--method", choices=("vmp", "vp", "nuts"), default="vmp", help="vp and nuts fit on demand"
    )
    sample.add_argument(
        "--sites", type=lambda text: text.split(","), metavar="A,B", help="default: every site"
    )
    sample.add_argument("--seed", type=int, default=0, help="default: 0")
    sample.add_argument("--resample", action="store_true", help="correct by importance resampling")
    sample.add_argument(
        "--extrapolate", action="store_true", help="allow values outside the trained range"
    )

    select.add_argument(
        "values", nargs="*", default=[], metavar="name=value", help="values to hold fixed"
    )
    select.add_argument(
        "--criterion", required=True, choices=("elbo", "elpd", "waic", "pmse", "function")
    )
    select.add_argument(
        "--site", metavar="NAME", help="observed for elpd and waic; latent for pmse"
    )
    select.add_argument("--truth", metavar="FILE", help="for pmse: the site's known values")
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


def _parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    parser, commands = _parsers()
    if not arguments or arguments[0] not in commands:
        parser.parse_args(arguments)  # prints the help, the version or an error, and exits
    # Intermixed parsing lets key=value pairs stand after the flags as well as before them.
    return arguments[0], vars(commands[arguments[0]].parse_intermixed_args(arguments[1:]))


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    prefix = "Warning" if issubclass(category, TrustWarning) else category.__name__
    print(f"{prefix}: {message}.", file=sys.stderr)


def guarded(name: str, command: Callable[[], int]) -> int:
    """Run a command, and turn its errors and signals into one message and an exit status."""
    if name in ("sample", "select"):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    else:  # the driver takes no accelerator
        os.environ["JAX_PLATFORMS"] = "cpu"
    raise_on_signals()
    if name in ("run", "sample", "select"):
        use_compile_cache()
    resume = " The same command resumes it." if name == "run" else ""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return command()
    except BrokenPipeError:  # as in `vmp-ray sample ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, FitError, OSError) as error:
        can_resume = resume and isinstance(error, OSError)
        remedy = f". What was stored is intact.{resume}" if can_resume else ""
        print(f"vmp-ray: {without_secrets(str(error))}{remedy}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"vmp-ray: interrupted.{resume}", file=sys.stderr)
        return 130


def main(arguments: Sequence[str] | None = None) -> int:
    name, options = _parse(sys.argv[1:] if arguments is None else arguments)

    def command() -> int:
        from vmp_ray.cli import commands

        return int(getattr(commands, name)(**options))

    return guarded(name, command)

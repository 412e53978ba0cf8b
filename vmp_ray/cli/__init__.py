"""The `vmp-ray` command: its entry point and its exit statuses."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from vmp_ray.cli.arguments import parse
from vmp_ray.cli.interrupts import raise_on_signals
from vmp_ray.cluster.session import started_for
from vmp_ray.errors import FitError, InputError, TrustWarning, without_secrets
from vmp_ray.process.compile_cache import use_compile_cache
from vmp_ray.process.garbage import collect_seldom

_ON_RAY = "run", "audit"
_IN_PROCESS = "sample", "export", "predict", "infer", "select", "compare"


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    prefix = "Warning" if issubclass(category, TrustWarning) else category.__name__
    print(f"{prefix}: {message}.", file=sys.stderr)


def guarded(name: str, command: Callable[[], int]) -> int:
    """Run a command, and turn its errors and signals into one message and an exit status."""
    if name in _IN_PROCESS:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    else:  # the driver takes no accelerator
        os.environ["JAX_PLATFORMS"] = "cpu"
    raise_on_signals()
    collect_seldom()
    if name in _ON_RAY + _IN_PROCESS:
        use_compile_cache()
    resume = " The same command resumes it." if name in _ON_RAY else ""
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
    name, options = parse(sys.argv[1:] if arguments is None else arguments)

    def command() -> int:
        with ExitStack() as stack:
            if name == "audit":
                stem = Path(options["model"].rpartition(":")[0] or options["model"]).stem
                options["out"] = options["out"] or f"runs/{stem}-audit"
            if name in _ON_RAY:
                session = started_for(
                    options.get("sweep"), options["out"], options.pop("address", None)
                )
                options["session"] = stack.enter_context(session)
            from vmp_ray.cli import commands

            return int(getattr(commands, name)(**options))

    return guarded(name, command)

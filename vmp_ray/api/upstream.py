"""Opens what a user gives as `upstream`, which may be a run or a fit of our own."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vmp_ray.errors import InputError
from vmp_ray.readers.draws import IN_MEMORY, ReadDraws, labelled_draws, read_draws
from vmp_ray.store.run_directory import RunDirectory

_ROWS = 4000  # that are drawn from a run


def opened(sources: Sequence[Any]) -> ReadDraws:
    return read_draws(list(map(_drawn, sources)))


def _drawn(source: Any) -> Any:
    """Anything but a run is itself."""
    from vmp_ray.api.fit import StoredFit  # which plans, and so imports this
    from vmp_ray.api.posterior import MetaPosterior, Study

    name = IN_MEMORY
    if isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir():
        name, source = os.fspath(source), Study(StoredFit(RunDirectory(source)))
    if not isinstance(source, MetaPosterior):
        return source
    try:
        return labelled_draws(name, source.sample(_ROWS), source.labels)
    except InputError as error:
        raise InputError(
            f"upstream: that run needs values to draw at ({error}). Export its draws at the values "
            "that you mean, and give that file"
        ) from None

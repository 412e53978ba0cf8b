"""Makes a new run directory, or a copy of one, appear whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vmp_ray.errors import InputError
from vmp_ray.store.files import WriteError, is_content, is_occupied, remove_partial_files
from vmp_ray.store.run_directory import RunDirectory


def _check_empty(path: Path) -> None:
    if is_occupied(path):
        raise InputError(f"{path} is not empty, and a saved run replaces nothing. Choose another")


@contextmanager
def staged_run(directory: RunDirectory) -> Iterator[RunDirectory]:
    """A hidden run inside the folder, which becomes its content only once it is whole."""
    path = directory.path
    _check_empty(path)
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    with directory.held():
        _check_empty(path)  # another save may have ended meanwhile
        staging, moved = path / ".run.partial", []
        try:
            remove_partial_files(path)
            staging.mkdir()
            yield RunDirectory(staging)
            for entry in list(filter(is_content, staging.iterdir())):
                moved.append(entry.rename(path / entry.name))
        except BaseException as error:
            with suppress(OSError):
                for entry in (staging, *moved, *path.glob(".lock*")):
                    if entry.is_dir():
                        shutil.rmtree(entry)
                    entry.unlink(missing_ok=True)
                for folder in created:
                    folder.rmdir()
            if isinstance(error, OSError):
                reason = str(error).replace(str(staging), str(path))
                raise WriteError(f"{reason}. Nothing was saved, so you can save again") from None
            raise
        shutil.rmtree(staging)


def copy_run(source: RunDirectory, copy: RunDirectory) -> Path:
    """The copy can be written to, even if the source cannot."""
    _check_empty(copy.path)
    if copy.path.resolve().is_relative_to(source.path.resolve()):
        raise InputError(f"{copy.path} is inside the run itself. Choose another folder")
    source.check_finished()
    with staged_run(copy) as staged:
        _copy_folder(source.path, staged.path)
        staged.ledger.write(source.ledger.in_memory)
    return copy.path


def _copy_folder(source: Path, copy: Path) -> None:
    copy.mkdir(exist_ok=True)
    for entry in filter(is_content, source.iterdir()):
        if entry.is_dir() and not entry.is_symlink():
            _copy_folder(entry, copy / entry.name)
        else:
            shutil.copyfile(entry, copy / entry.name, follow_symlinks=False)

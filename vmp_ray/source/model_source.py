"""A model as source text, with the modules beside it that it imports.

Text can be stored with a run and sent to workers, which need none of the user's files.
"""

import ast
import functools
import importlib
import importlib.abc
import importlib.util
import inspect
import linecache
import sys
import tokenize
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from vmp_ray import limits
from vmp_ray.errors import InputError, located, suggest
from vmp_ray.frontends.pymc import EXTRA, is_missing, is_model, keeping_jax_settings
from vmp_ray.source.frozen import FROZEN, frozen, thawed
from vmp_ray.sweep.built_in import BUILT_IN, built_in_class


@dataclass(frozen=True)
class ModelSource:
    files: Mapping[str, str]  # source by relative path
    entry: str  # the file that defines the model
    function: str
    folder: str  # where the files came from, for error messages

    @property
    def paths(self) -> frozenset[str]:
        return frozenset(str(Path(self.folder, file)) for file in self.files)

    def keeping(self, model: Any) -> "ModelSource":
        """With the object that it has built, if that is one and can be stored."""
        if is_model(model) and FROZEN not in self.files:
            with suppress(Exception):
                return replace(self, files={**self.files, FROZEN: frozen(model)})
        return self

    def load(self) -> Callable[..., Any]:
        """Execute the files, and give the model function, or a PyMC or Bambi object."""
        if FROZEN in self.files:
            with suppress(Exception):  # another version of PyMC may need to build it again
                return thawed(self.files[FROZEN])
        importer = _Importer(self)
        path = Path(self.folder, self.entry)
        try:
            with importer.active(), keeping_jax_settings():
                module = importlib.import_module(_module_name(self.entry))
        except (Exception, SystemExit) as error:
            where, what = located(error, self.paths)
            remedy = f". {EXTRA}" if is_missing(error) else ""
            raise InputError(f"{where or path}: {what}{remedy}") from None
        function: Any = module
        for name in self.function.split("."):  # a method is named after its object
            owner, function = function, getattr(function, name, None)
        if is_model(function):
            return function
        if not callable(function):
            defined = [n for n in dir(owner) if n[:2] != "__" and callable(getattr(owner, n, None))]
            raise InputError(f"{path} has no function '{self.function}'. {suggest(name, defined)}")

        @functools.wraps(function, updated=())
        def model(*positional: Any, **named: Any) -> Any:
            with importer.active():  # for imports inside the function
                return function(*positional, **named)

        model.source_paths = self.paths  # type: ignore[attr-defined]
        return model


def find_model(reference: str, folder: Path) -> ModelSource:
    """Resolve `file.py:function`, `module:function` or a built-in's name."""
    if reference in BUILT_IN:
        path = Path(inspect.getfile(built_in_class(reference))).with_name(f"{reference}.py")
        return ModelSource({path.name: _read(path)}, path.name, "model", str(path.parent))
    if ":" not in reference:
        raise InputError(
            f"model: '{reference}' is not file.py:function, module:function or a built-in. "
            + suggest(reference, BUILT_IN)
        )
    return find_function(reference, folder)


def find_function(reference: str, folder: Path) -> ModelSource:
    location, _, function = reference.rpartition(":")
    if not (location and all(map(str.isidentifier, function.split(".")))):
        raise InputError(f"'{reference}' is not file.py:function or module:function")
    if location.endswith(".py"):
        path = folder / Path(location).expanduser()
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        folder, entry = path.parent, path.name
    elif beside := _file_of(location, folder):
        entry = beside
    else:
        return _installed(location, function)
    files: dict[str, str] = {}
    _gather(entry, folder, files)
    if (folder / FROZEN).is_file() and (folder.parent / "run.json").is_file():  # a run's own model
        files[FROZEN] = _read(folder / FROZEN)
    return ModelSource(files, entry, function, str(folder))


def with_neighbours(file: str, text: str, function: str, folder: Path) -> ModelSource:
    """For a text that is in no file."""
    files = {file: text}
    _gather(file, folder, files)
    return ModelSource(files, file, function, str(folder))


def _installed(name: str, function: str) -> ModelSource:
    """Only the module itself is kept. The rest of its package must stay installed."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if not (spec and spec.origin and spec.origin.endswith(".py")):
        raise InputError(f"no Python module '{name}' is installed or beside the sweep file")
    path = Path(spec.origin)
    folder = path.parents[name.count(".") + (path.name == "__init__.py")]
    entry = path.relative_to(folder).as_posix()
    return ModelSource({entry: _read(path)}, entry, function, str(folder))


def _read(path: Path) -> str:
    try:
        limits.check_size(path, limits.SOURCE_BYTES)
        with tokenize.open(path) as file:
            return file.read()
    except (OSError, SyntaxError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def _file_of(module: str, folder: Path) -> str | None:
    stem = module.replace(".", "/")
    return next((n for n in (f"{stem}/__init__.py", f"{stem}.py") if (folder / n).is_file()), None)


def _module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace(".", "_").replace("/", ".")


def _gather(file: str, folder: Path, files: dict[str, str]) -> None:
    """Add a file and, recursively, every module in the folder that it imports."""
    files[file] = files.get(file) or _read(folder / file)
    try:
        tree = ast.parse(files[file])
    except SyntaxError as error:
        raise InputError(f"{folder / file}, line {error.lineno}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{folder / file} cannot be parsed: {error}") from None
    package = file.split("/")[:-1]
    imported = [package]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            if node.module:
                base += node.module.split(".")
            imported += [[*base, alias.name] for alias in node.names]
    for parts in imported:
        for length in range(1, len(parts) + 1):
            found = _file_of(".".join(parts[:length]), folder)
            if found and found not in files and parts[0] != "vmp_ray":
                _gather(found, folder, files)


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports from the source text, apart from any modules of the same names in the process."""

    def __init__(self, source: ModelSource) -> None:
        self._texts = {_module_name(n): text for n, text in source.files.items() if n != FROZEN}
        self.paths = {_module_name(file): str(Path(source.folder, file)) for file in source.files}
        self._modules: dict[str, ModuleType] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        displaced = {name: sys.modules.pop(name) for name in self._texts if name in sys.modules}
        sys.modules.update(self._modules)
        namespaces = _Namespaces(self._texts)
        sys.meta_path[:] = [self, *sys.meta_path, namespaces]
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.meta_path.remove(namespaces)
            self._modules = {n: sys.modules.pop(n) for n in self._texts if n in sys.modules}
            sys.modules.update(displaced)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._texts:
            return None
        is_package = self.paths[name].endswith("__init__.py")
        spec = ModuleSpec(name, self, origin=self.paths[name], is_package=is_package)
        if is_package:
            spec.submodule_search_locations = [str(Path(self.paths[name]).parent)]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        text, path = self._texts[module.__name__], self.paths[module.__name__]
        module.__file__ = path
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        exec(compile(text, path, "exec"), vars(module))


class _Namespaces(importlib.abc.MetaPathFinder):
    """A last resort for folders that hold a model's modules but no `__init__.py`."""

    def __init__(self, modules: Mapping[str, str]) -> None:
        self._modules = modules

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        holds = any(module.startswith(f"{name}.") for module in self._modules)
        return ModuleSpec(name, None, is_package=True) if holds else None

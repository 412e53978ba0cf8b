"""A PyMC or Bambi model, or a function that builds one from columns, as a NumPyro model."""

import copy
import hashlib
import inspect
import logging
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import arguments_at, arguments_of, function_failure, function_of
from vmp_ray.frontends.numpyro.calling import call, source_paths
from vmp_ray.frontends.pymc.importing import is_model, keeping_jax_settings, may_build_model
from vmp_ray.inference.draws.scalars import Labels
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision

if TYPE_CHECKING:
    from vmp_ray.frontends.pymc.translation import Translation

_KEPT = 8  # models that a function built, each from other columns
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


class Agreement(NamedTuple):
    differences: dict[str, float]  # of each site's log density from PyMC's own, relative to it
    labels: Labels  # from its coords


def translated(model: Any, constants: Collection[str] = ()) -> Any:
    """Any other model is itself. The constants are the sweep's, and may name a scalar pm.Data."""
    if isinstance(model, Translated):
        return model
    return Translated(model, constants) if is_model(model) or may_build_model(model) else model


class Translated:
    def __init__(self, source: Any, constants: Collection[str]) -> None:
        self.source, self.is_object = source, is_model(source)
        self._built: OrderedDict[Any, Translation] = OrderedDict()
        self._agreements: dict[Translation, Agreement] = {}
        self._fitted: Translation | None = None
        self._columns: Mapping[str, Any] | None = None  # that were fitted, if they build it
        if self.is_object:
            self._fitted = self._translation(source, {})
            self.source_paths = frozenset[str]()
            defaults = {
                name: None if np.ndim(x) else x.item() for name, x in self._fitted.data.items()
            }
            parameters = [inspect.Parameter(n, _KEYWORD, default=x) for n, x in defaults.items()]
        else:
            self._named, self._takes_any = arguments_of(source)
            self.source_paths = source_paths(source)
            extra = (name for name in constants if name.isidentifier() and name not in self._named)
            parameters = [x.replace(kind=_KEYWORD) for x in self._named.values()]
            parameters += [inspect.Parameter(name, _KEYWORD) for name in extra]
            if self._takes_any:
                parameters.append(inspect.Parameter("_others", inspect.Parameter.VAR_KEYWORD))
        self.__signature__ = inspect.Signature(parameters)

    @property
    def data(self) -> dict[str, Any]:
        """That an object holds. A lone number may be a hyperparameter, unless it is observed."""
        assert self._fitted
        fitted, observed = self._fitted, self._fitted.observed_arguments
        arrays = {name: x for name, x in fitted.data.items() if np.ndim(x) or name in observed}
        return arrays | fitted.other_columns

    @property
    def checksum(self) -> str:
        """Of the numbers that are written into an object's graph."""
        assert self._fitted
        parts = (np.ascontiguousarray(x.data).tobytes() for x in self._fitted.constants)
        return hashlib.sha256(b"".join(sorted(parts))).hexdigest()

    def fitted_to(self, columns: Mapping[str, Any]) -> "Translated":
        """Bambi takes its priors and its centring from the data, and other rows must keep them."""
        if self.is_object or not columns:
            return self
        anchored = copy.copy(self)
        anchored._columns = columns
        return anchored

    def __call__(self, **arguments: Any) -> None:
        if self.is_object:
            assert self._fitted
            self._fitted.run({name: x for name, x in arguments.items() if x is not None})
            return
        built, left = self._build(arguments)
        if built.design and self._columns is not None:
            fitted = self._build(arguments | dict(self._columns))[0]
            if fitted is not built:
                built, left = fitted, built.data | left
        built.run(left)

    def _build(self, arguments: Mapping[str, Any]) -> tuple["Translation", dict[str, Any]]:
        """The model, and the arguments that it takes as it runs."""
        traced = {name: x for name, x in arguments.items() if isinstance(x, jax.Array)}
        own = {
            n: x
            for n, x in arguments.items()
            if n in self._named or (self._takes_any and n not in traced)
        }
        if traced.keys() & (self._columns or {}).keys():
            raise TypeError("PyMC builds its model from plain arrays")
        key = tuple(
            (n, np.shape(x) if n in traced else _identity(x)) for n, x in sorted(own.items())
        )
        if key not in self._built:
            self._built[key] = self._made(own, traced.keys() & own.keys())
            if len(self._built) > _KEPT:
                self._built.popitem(last=False)
        self._built.move_to_end(key)
        return self._built[key], {n: x for n, x in arguments.items() if n in traced or n not in own}

    def _made(self, arguments: Mapping[str, Any], traced: Collection[str]) -> "Translation":
        with keeping_jax_settings(), _quietly():
            import pytensor

            shared = {n: pytensor.shared(np.ones(np.shape(arguments[n])), name=n) for n in traced}
            plain = {name: _plain(x) for name, x in arguments.items()}
            model = call(self.source, plain | shared)
        if not is_model(model):
            raise InputError(
                f"the function uses PyMC or Bambi, but returns {model!r:.40} in place of its model"
            )
        return self._translation(model, shared)

    def _translation(self, model: Any, placeholders: Mapping[str, Any]) -> "Translation":
        with keeping_jax_settings(), _quietly():
            from vmp_ray.frontends.pymc.translation import Translation

            return Translation(model, placeholders)

    def agreement(self, arguments: Mapping[str, Any]) -> Agreement:
        built = self._fitted or self._build(arguments)[0]
        if built not in self._agreements:
            from vmp_ray.frontends.pymc.densities import largest_differences

            self._agreements[built] = Agreement(largest_differences(built), built.site_labels)
        return self._agreements[built]


def agreement(target: Target, psi: np.ndarray, *, x64: bool) -> Agreement:
    """Of a translated model. One whose density is not PyMC's own is refused."""
    model = function_of(target)
    assert isinstance(model, Translated)
    try:
        with precision(x64):
            return model.agreement(arguments_at(target, psi))
    except InputError:
        raise
    except Exception as error:
        raise InputError(function_failure("the model", model, error)) from None


@contextmanager
def _quietly() -> Iterator[None]:
    """Bambi would say the same of each model that it builds."""
    logger = logging.getLogger("bambi")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _plain(value: Any) -> Any:
    """A copy, in NumPy's own class."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def _identity(value: Any) -> Any:
    if isinstance(value, dict | pd.DataFrame):
        return tuple((name, _identity(x)) for name, x in value.items())
    if not np.ndim(value) or isinstance(value, list | tuple):
        return repr(value)
    cells = np.asarray(value).ravel()
    hashes = pd.util.hash_array(cells.astype(object) if cells.dtype.kind == "U" else cells)
    return np.shape(value), str(value.dtype), hashes.tobytes()

"""Changes a site's prior from outside the model: one of its parameters, or its width."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.parameters import changed, parameters_of
from vmp_ray.frontends.numpyro.widths import DoesNotFit, is_powered, rescaled, widened
from vmp_ray.inference.conventions import Conventions
from vmp_ray.inference.psi.hyperparameters import is_width


class Revise(Messenger):
    """Takes values by the names SITE.PARAMETER and SITE.width, which have been checked."""

    def __init__(
        self, model: Callable[..., Any], values: Mapping[str, Any], conventions: Conventions
    ) -> None:
        self._values = values
        self._widen = widening(conventions)
        super().__init__(model)

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        names = [name for name in self._values if name.rpartition(".")[0] == msg["name"]]
        for name in sorted(names, key=is_width):  # a width acts on the parameters that were set
            try:
                self._revise(msg, name, jnp.asarray(self._values[name], dtype=float))
            except DoesNotFit:
                raise InputError(
                    f"hyperparameters.{name}: this list does not fit a site of shape "
                    f"{msg['fn'].shape()}. Give one value or range for all its elements"
                ) from None

    def _revise(self, site: Site, name: str, value: Any) -> None:
        before = site["fn"]
        if value.ndim and value.shape != before.shape()[-1:]:
            raise DoesNotFit
        if is_width(name):
            after = self._widen(before, jnp.where(value > 0, value, jnp.nan))
            if is_powered(after):
                site["unpowered"] = before
        else:
            after, part = before, name.rpartition(".")[2]
            written = (marks.mark(site, marks.PARAMETERS) or {}).get(part)
            changes = written.changes(parameters_of(before), value) if written else {part: value}
            for parameter, new in changes.items():
                after = changed(after, parameter, partial(_replaced, new))
        if after.shape() != before.shape():
            raise DoesNotFit
        site["fn"] = after


def widening(conventions: Conventions) -> Callable[[Any, Any], Any]:
    """From a distribution and a width, to a wider distribution."""
    return widened if conventions.widths_keep_centre else rescaled


def _replaced(value: Any, _: Any, old: Any) -> Any:
    return value + np.zeros(jnp.shape(old))

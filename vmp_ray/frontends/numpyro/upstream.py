"""Gives a model one row of its upstream draws, as arguments and in place of latent sites."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.inference.model.data_columns import with_columns
from vmp_ray.inference.model.upstream import Upstream

REPLACED = "replaced"  # in such a site, its prior


def at(values: np.ndarray, row: Any) -> Any:
    """With no row, the first. A view, since JAX remembers an array's first precision."""
    return jnp.asarray(values[0]) if row is None else jnp.asarray(values.view())[row]


def data_at(data: Mapping[str, Any], upstream: Upstream, row: Any) -> Mapping[str, Any]:
    """The data hold the first row already. Any new rows come after the fitted ones, and stay."""
    for variable, path, column in () if row is None else upstream.places:
        old: Any = data
        for key in path:
            old = old[key]
        new = at(upstream.values[variable], row)
        if column is not None or np.shape(old) != new.shape:
            whole = jnp.asarray(old, jnp.result_type(old, new))
            where = slice(len(new)) if column is None else (slice(len(new)), column)
            new = whole.at[where].set(new[: len(whole)])
        data = with_columns(data, {path: new})
    return data


class Given(Messenger):
    """A latent site that upstream names becomes deterministic, and so loses its prior."""

    def __init__(self, model: Callable[..., Any], upstream: Upstream, row: Any) -> None:
        self._values, self._row = upstream.unplaced, row
        super().__init__(model)

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or msg["name"] not in self._values or msg["is_observed"]:
            return
        name, prior, value = msg["name"], msg.pop("fn"), at(self._values[msg["name"]], self._row)
        if msg.get("_control_flow_done"):
            raise InputError(
                f"upstream: site '{name}' is inside a scan or a cond. Make it an argument instead"
            )
        if value.shape != (shape := prior.shape(msg["kwargs"].get("sample_shape", ()))):
            raise InputError(
                f"upstream: each draw of '{name}' has the shape {value.shape}, but that site has "
                f"the shape {shape}"
            )
        value = value.astype(int if prior.support.is_discrete else float)
        msg |= {"type": "deterministic", "value": marks.unreported(msg, value), REPLACED: prior}


def with_upstream_sites(sites: Mapping[str, Site], upstream: Upstream, row: Any) -> dict[str, Site]:
    """Every variable, whether or not the model reads it."""
    added = {
        name: {"type": "deterministic", "name": name, "value": at(values, row), "role": "upstream"}
        for name, values in upstream.reported.items()
        if name not in sites
    }
    marked = {name: x | {"role": "upstream"} for name, x in sites.items() if REPLACED in x}
    return {**sites, **marked, **added}

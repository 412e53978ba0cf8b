"""What cannot be simulated, since the data sets would not be the model's."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.errors import InputError, doubt, suggest
from vmp_ray.frontends.numpyro.generating.handlers import forwards
from vmp_ray.frontends.numpyro.generating.probe import Entries, Probe, differ
from vmp_ray.frontends.numpyro.replay import counted, unwrapped
from vmp_ray.frontends.numpyro.simulation import CENSORED, Simulator, drawn_shape
from vmp_ray.frontends.numpyro.sites import is_flat
from vmp_ray.inference.model.data_columns import ColumnPath
from vmp_ray.inference.model.reading import reads

REMEDY = "List it under simulate.keep, or simulate from another model with simulate.model"
_TRIED_POINTS, _TRIED_DRAWS = 3, 8


def cannot(site: str, reason: str, remedy: str = REMEDY) -> InputError:
    return InputError(f"site '{site}' cannot be simulated: {reason}. {remedy}")


def named(column: ColumnPath) -> str:
    return f"'{column[-1]}'"


def check_drawable(probe: Probe, name: str) -> None:
    site, simulator = probe.sites[name], Simulator()
    if isinstance(unwrapped(site["fn"]), CENSORED):
        raise cannot(name, "it is censored, and the model does not say how censoring comes about")
    if np.ndim(np.asarray(site.get("scale"))):
        raise cannot(name, "its points have weights, so a row may stand for several outcomes")
    if drawn_shape(site) != probe.value(name).shape:
        raise cannot(
            name,
            f"its data have the shape {probe.value(name).shape}, and its distribution has "
            f"{drawn_shape(site)}, so each value is counted more than once",
        )
    jax.eval_shape(lambda key: simulator({name: site}, key), jax.random.key(0))
    if name in simulator.failures:
        raise cannot(name, simulator.failures[name])


def check_apart(probe: Probe, site: str) -> None:
    """Of a site whose values are no column's entries. Nothing else may follow them."""

    def readers(laws: Collection[str]) -> list[str]:
        return [name for name, x in probe.sites.items() if name in laws and x["type"] == "sample"]

    sources, reading = probe.sources(site), readers(probe.returned_effects(site).laws)
    shared = [column for column in sources if readers(probe.effects(column).laws)]
    # Whole numbers beside an outcome of its own are taken for indices.
    if shared == sources or any(probe.columns[column].dtype.kind == "f" for column in shared):
        reading += [name for column in shared for name in readers(probe.effects(column).laws)]
    if reading:
        raise cannot(
            site,
            f"the model transforms its data, and '{reading[0]}' depends on those data too",
            "Transform them in the table, so that obs= is given a column or a part of one",
        )
    if not all(map(probe.selects, sources)):
        return
    if shaping := sources or [column for column in probe.columns if probe.effects(column).reshapes]:
        raise cannot(site, f"the values of {named(shaping[0])} decide how many points it has")
    doubt(
        f"the values of site '{site}' are not among the data, so a simulation replaces them at "
        "that site alone, and not anywhere else that the model reads them. Give them as data or, "
        "if the site is a constraint, list it under simulate.keep"
    )


def check_written_once(probe: Probe, written: Mapping[str, Entries]) -> None:
    writers: dict[ColumnPath, np.ndarray] = {}
    for site, (column, places) in written.items():
        counts = writers.setdefault(column, np.zeros(probe.columns[column].size))
        is_counted = np.broadcast_to(counted(probe.sites[site]), places.shape) & (places >= 0)
        np.add.at(counts, places[is_counted], 1)
        if counts.max() > 1:
            raise cannot(site, f"some values of {named(column)} are observed more than once")


def check_ordered(probe: Probe, site: str, entries: Entries) -> None:
    """A point may depend on other points of its site, but not on itself, even through those."""
    real, usual = probe.value(site), probe.laws(probe.sites)[site]
    keys = jax.random.split(jax.random.key(0), _TRIED_DRAWS)
    drawn = np.asarray(
        jax.vmap(lambda key: Simulator()({site: probe.sites[site]}, key)[site])(keys)
    )
    if real.shape[: usual.ndim] != usual.shape or not usual.size:
        return
    real, drawn = real.reshape(usual.size, -1), drawn.reshape(_TRIED_DRAWS, usual.size, -1)
    places = entries.places.reshape(real.shape)
    is_other = differ(drawn, real).any(axis=2)
    other = drawn[is_other.argmax(axis=0), np.arange(usual.size)]
    is_counted = np.broadcast_to(counted(probe.sites[site]), entries.places.shape)
    usable = np.flatnonzero(is_other.any(axis=0) & is_counted.reshape(real.shape).all(axis=1))

    def reached(points: Any) -> np.ndarray:
        column = probe.columns[entries.column]
        changed = column.ravel().astype(np.result_type(column, other))
        changed[places[points]] = other[points]
        sites = probe.run(probe.with_columns({entries.column: changed.reshape(column.shape)}))
        if sites is None:
            return np.arange(usual.size)
        return np.flatnonzero(differ(probe.laws(sites)[site], usual))

    for point in usable[:: max(len(usable) // _TRIED_POINTS, 1)]:
        later = reached([point])
        if point in later or point in reached(np.intersect1d(later, usable)):
            raise cannot(
                site,
                f"the distribution of each of its points depends on that point, through "
                f"{named(entries.column)}, as when a scale or a mean is taken from the outcome",
                "Put a number in place of that statistic, or simulate from another model with "
                "simulate.model",
            )


def full_truth(probe: Probe, truth: Mapping[str, Any], outcomes: Collection[str]) -> dict[str, Any]:
    """Each site's values in its whole shape."""
    latents, found = [name for name in probe.latents if name not in outcomes], {}
    for name, value in truth.items():
        if name in probe.sites and name not in latents:
            kind = "deterministic" if probe.sites[name]["type"] != "sample" else "observed"
            raise InputError(f"'{name}' is {kind}. Give the latent sites: {', '.join(latents)}")
        if name not in latents:
            raise InputError(f"the model has no latent site '{name}'. {suggest(name, latents)}")
        shape = probe.value(name).shape
        if np.ndim(value) and np.shape(value) != shape:
            raise InputError(f"site '{name}' has the shape {shape}, not {np.shape(value)}")
        found[name] = np.broadcast_to(np.asarray(value, float), shape).copy()
        if unwrapped(probe.sites[name]["fn"]).event_dim and 0 < np.isnan(found[name]).mean() < 1:
            raise InputError(f"the elements of '{name}' are not independent, so give them all")
    return found


def check_priors(
    probe: Probe,
    truth: Mapping[str, Any],
    written: Collection[ColumnPath],
    factors: Collection[str],
) -> None:
    """Of the latents that the truth leaves out. The factors are those that are part of a prior."""
    free = [name for name in probe.latents if name not in truth or np.isnan(truth[name]).any()]
    remedy = "Give it a value under simulate.truth"
    for name in free:
        fn = probe.sites[name]["fn"]
        if is_flat(fn) and not name.endswith("_unobserved"):
            raise cannot(name, "its prior is flat", remedy)
        try:
            jax.eval_shape(fn.sample, jax.random.key(0))
        except NotImplementedError:
            raise cannot(name, "its prior has no sample method", remedy) from None
        if data := [column for column in written if name in probe.effects(column).laws]:
            raise cannot(name, f"its prior depends on {named(data[0])}, which is simulated", remedy)

    def terms(latents: dict[str, Any], psi: Any) -> dict[str, Any]:
        sites = forwards(probe.model, psi, probe.latents | latents, jax.random.key(0))
        return {name: jnp.sum(sites[name]["fn"].log_prob(sites[name]["value"])) for name in factors}

    if free and factors:
        for factor, inputs in reads(terms, {n: probe.latents[n] for n in free}, probe.psi).items():
            if shaped := [name for name in free if name in inputs]:
                raise cannot(shaped[0], f"the factor '{factor}' is part of its prior", remedy)

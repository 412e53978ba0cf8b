"""The order in which a model is tried, and the refusals that need only its arguments and sites."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro

from vmp_ray.errors import InputError, note, suggest
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import arguments_of
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.refusals.density import Probe, changes_nothing
from vmp_ray.frontends.numpyro.refusals.dependence import (
    check_dependence,
    inputs_of,
    outputs_of,
    what_reads,
)
from vmp_ray.frontends.numpyro.refusals.factors import observations_of
from vmp_ray.frontends.numpyro.refusals.indexing import check_indices
from vmp_ray.frontends.numpyro.refusals.noise import noise_sites
from vmp_ray.frontends.numpyro.refusals.powers import check_powers
from vmp_ray.frontends.numpyro.refusals.priors import check_prior_names, priors_of
from vmp_ray.frontends.numpyro.refusals.ranges import Trials, Undefined
from vmp_ray.frontends.numpyro.refusals.upstream import check_upstream
from vmp_ray.frontends.numpyro.sites import Site, is_latent
from vmp_ray.inference.model.contract import FILLS
from vmp_ray.inference.model.priors import Observations, Prior
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.comparing import is_same
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.psi.domain import Domain
from vmp_ray.inference.psi.hyperparameters import is_width
from vmp_ray.inference.psi.rho import Hyperparameter, Rho, flattened, medians

_JITTER = 0.01  # small enough to stay where the density is finite


def checked_target(
    target: Target, hyperparameters: Mapping[str, Hyperparameter], *, x64: bool
) -> tuple[Target, Domain]:
    """The target with its idle values set aside, and the region of psi in which it is defined."""
    rhos = {name: x for name, x in flattened(hyperparameters).items() if isinstance(x, Rho)}
    model, median = model_of(target), medians(hyperparameters)
    _check_rates(target, hyperparameters)
    _check_arguments(model, hyperparameters)
    if model.upstream:
        model.upstream.refuse_changes(model.prior_names)
    with _trying(x64):
        if model.prior_names:
            _, written = _first_run(replace(model, is_as_written=True), median)
            check_prior_names(model, written, median)
        trials, sites = _first_run(model, median)
        _check_sites(target, sites)
        if model.upstream:
            check_upstream(target, sites, median)
        given, fill = inputs_of(sites), trials.fill
        check_dependence(target, sites, what_reads(model, given, median))
        jittered = _jittered(given, sites)
        check_indices(model, outputs_of, jittered, median)
        _check_fixed(model, jittered, median)
        domain = Domain(tuple(trials.axis(name, rho, median) for name, rho in rhos.items()))
        probe = Probe(model, domain, fill)
        probe.check_hyperparameters()
        if model.outline.discrete:
            probe.check_summing()
        target = replace(target, model=replace(model, idle=probe.idle(sites)))
        _check_something_is_fitted(target, target.outline.latents)
        check_powers(target, domain, fill)
    return target, domain


def listed_priors(target: Target, psi: np.ndarray, *, x64: bool) -> dict[str, Prior]:
    with _trying(x64):
        written = replace(model_of(target), is_as_written=True, idle={})
        sites = _first_run(written, psi)[1]
        priors = priors_of(written, sites, psi)
        noise = {} if written.conventions.audits_noise else noise_sites(written, sites, psi)
    noise |= {n: scale for n, x in sites.items() if (scale := marks.mark(x, marks.SCALED_BY))}
    for name, scale in noise.items():
        if priors[name].is_top_level and not priors[name].why_unvaried:
            priors[name] = priors[name]._replace(scaled_by=scale, is_noise=True)
    return priors


def listed_observations(target: Target, psi: np.ndarray, *, x64: bool) -> Observations:
    with _trying(x64):
        written = replace(model_of(target), is_as_written=True, idle={})
        if not written.outline.factors:
            observed = (name for name, site in written.outline.items() if site.role == "observed")
            return Observations(tuple(observed), [], [], {})
        sites = _first_run(written, psi)[1]
        return observations_of(written, sites, _jittered(inputs_of(sites), sites), psi)


def check_defined(target: Target, psi: np.ndarray, *, x64: bool) -> None:
    """Refuse a psi at which the model is undefined. Compiled code would give garbage there."""
    model = model_of(target)
    with _trying(x64):
        try:
            Trials(model).defined_at(psi)
        except Undefined as reason:
            raise InputError(_tried(model, psi, reason)) from None


def sites_at(model: NumPyroModel, *, x64: bool) -> dict[str, Site]:
    """Of a model in which nothing varies, with plain numbers for their parameters."""
    with _trying(x64), numpyro.validation_enabled(False):
        return model.statements({}, jnp.zeros(0), FILLS[0])


def _first_run(model: NumPyroModel, psi: np.ndarray) -> tuple[Trials, dict[str, Site]]:
    trials = Trials(model)
    try:
        return trials, trials.defined_at(psi)
    except Undefined as reason:
        _look_for_bad_index(model, psi)
        raise InputError(_tried(model, psi, reason)) from None


@contextmanager
def _trying(x64: bool) -> Iterator[None]:
    with precision(x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        yield


def _tried(model: NumPyroModel, psi: np.ndarray, reason: Undefined) -> str:
    values = ", ".join(f"{name}={value:g}" for name, value in model.hyperparameters.at(psi).items())
    return str(reason) + (f" (tried with {values})" if values else "")


def _look_for_bad_index(model: NumPyroModel, psi: np.ndarray) -> None:
    """`jnp.take` gives NaN for one. If the model cannot be traced, the caller says so."""
    try:
        check_indices(model, outputs_of, {}, psi)
    except InputError:
        raise
    except Exception:
        return


def _jittered(given: Mapping[str, Any], sites: Mapping[str, Site]) -> dict[str, Any]:
    """Equal values could hide a wrong index, and zeros the effect of a scale."""
    rng = np.random.default_rng(0)
    latents = {name: x for name, x in given.items() if is_latent(sites.get(name, {}))}
    return {**given, **{n: x + _JITTER * rng.normal(size=x.shape) for n, x in latents.items()}}


def _check_fixed(model: NumPyroModel, given: Mapping[str, Any], psi: np.ndarray) -> None:
    """An unused fixed hyperparameter does no harm, so it is an error only if it is misspelt."""
    widths = list(filter(is_width, model.prior_names))  # which have been checked
    names = [
        name
        for name in model.hyperparameters.fixed
        if name not in {*model.hyperparameters.rates, *widths}
    ]
    usual = outputs_of(model, given, jnp.asarray(psi)) if names else None

    def has_effect(name: str, value: float) -> bool:
        changed = model.with_fixed({name: value})
        try:
            return not is_same(usual, outputs_of(changed, given, jnp.asarray(psi)))
        except Exception:
            return True

    for name in names:
        value = model.hyperparameters.fixed[name]
        if not any(has_effect(name, other) for other in (2 * value + 1, 0, -1 - value)):
            if name.partition("[")[0] not in arguments_of(model.function)[0]:
                raise InputError(changes_nothing(name))
            note(f"Note: {name} is fixed, and no value of it changes any density in the model.")


def _check_rates(target: Target, hyperparameters: Mapping[str, Hyperparameter]) -> None:
    temper, local = target.weights.temper, target.local_sites
    if local and not temper:
        raise InputError("local needs temper: name a learning rate and the suspect sites it powers")
    owners: dict[str, str] = {}
    for rate, sites in temper.items():
        if rate not in hyperparameters:
            raise InputError(
                f"temper: the learning rate '{rate}' is not under hyperparameters. "
                f"Add it there, for example as {rate}: Uniform(0, 1)"
            )
        value = hyperparameters[rate]
        if isinstance(value, tuple):
            raise InputError(
                f"{rate} is a learning rate, so it is one number. Give each site its own"
            )
        if (value.support[0] if isinstance(value, Rho) else value) < 0:
            raise InputError(f"{rate} is a learning rate, so {value} must not go below 0")
        if not sites:
            raise InputError(f"temper.{rate} names no site. List the sites that it powers")
        for site in sites:
            if owners.setdefault(site, rate) != rate:
                raise InputError(
                    f"temper: site '{site}' is under both {owners[site]} and {rate}. Keep one"
                )


def _check_arguments(model: NumPyroModel, hyperparameters: Mapping[str, Hyperparameter]) -> None:
    named, takes_any = arguments_of(model.function)
    kinds = {
        "data": model.data,
        "a hyperparameter": hyperparameters,
        "under arguments": model.constants,
    }
    for first, second in itertools.combinations(kinds, 2):
        if common := kinds[first].keys() & kinds[second].keys():
            raise InputError(f"'{min(common)}' is both {first} and {second}. Remove one of them")
    spare = named.keys() - model.data.keys()
    for name in hyperparameters:
        if not takes_any and name not in (*named, *model.hyperparameters.rates, *model.prior_names):
            raise InputError(
                f"the model takes no hyperparameter '{name}'. Add it to the model's arguments or, "
                "if it is a learning rate, to temper. To vary a prior, write SITE.PARAMETER or "
                f"SITE.width. {suggest(name, spare)}"
            )
    if not takes_any and (unknown := model.constants.keys() - named.keys()):
        name = min(unknown)
        raise InputError(f"arguments: the model takes no '{name}'. {suggest(name, spare)}")
    for name, parameter in named.items():
        is_given = any(name in section for section in kinds.values())
        if parameter.default is parameter.empty and not is_given:
            raise InputError(
                f"the model needs '{name}'. Give it as data, a hyperparameter or an argument"
            )


def _check_sites(target: Target, sites: Mapping[str, Site]) -> None:
    roles = {name: site["role"] for name, site in sites.items() if site["type"] == "sample"}
    latents = [name for name, role in roles.items() if role in ("latent", "discrete")]
    observed = [name for name, role in roles.items() if role == "observed"]
    for name, role in roles.items():
        if role == "substituted":
            raise InputError(
                f"site '{name}' is given a value by handlers.substitute or replay. NUTS would "
                "sample it all the same, so it is not clear what you mean. Fix it with "
                "handlers.condition, or remove that handler"
            )
        if role == "discrete":
            _check_enumerable(name, sites[name]["fn"])
    if not latents:
        raise InputError("the model has no latent site, so there is no posterior to fit")
    for rate, names in target.weights.temper.items():
        for name in names:
            if name in latents:
                raise InputError(
                    f"temper.{rate}: site '{name}' is latent, and only observed or factor sites "
                    f"can be tempered. If it has data, pass them as obs=. {suggest('', observed)}"
                )
            if name not in observed:
                raise InputError(
                    f"temper.{rate}: the model has no observed or factor site '{name}'. "
                    + suggest(name, observed)
                )
    for name in target.local_sites:
        if name not in latents:
            raise InputError(
                f"local: the model has no latent site '{name}'. {suggest(name, latents)}"
            )
    _check_something_is_fitted(target, [name for name in latents if is_latent(sites[name])])


def _check_enumerable(name: str, fn: Any) -> None:
    try:
        first = np.ravel(fn.enumerate_support(expand=False))[0]
    except NotImplementedError as error:
        raise InputError(
            f"site '{name}' is a discrete latent that NumPyro cannot enumerate ({error}). "
            "Give it a Categorical prior, with the same number of values in every element"
        ) from None
    if first != 0:
        raise InputError(
            f"site '{name}' is a discrete latent whose values start at {first}, and NumPyro "
            f"enumerates from 0. Start it at 0, and add {first} afterwards"
        )


def _check_something_is_fitted(target: Target, continuous: Sequence[str]) -> None:
    if not continuous:
        raise InputError(
            "the model has no continuous latent value for a flow to fit. For discrete latents "
            "alone, numpyro.infer.Predictive with infer_discrete=True is exact"
        )
    if set(continuous) <= set(target.local_sites):
        raise InputError(
            "local lists every latent site, which leaves none for the learning rate to act on. "
            "Remove the shared sites from it, or remove local for a power posterior"
        )

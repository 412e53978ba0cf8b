"""Tries a user's model before any training, and refuses what would give a wrong posterior."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.ops.provenance import eval_provenance

from vmp_ray.errors import InputError, located, suggest
from vmp_ray.inference.model.sites import Site, is_latent, log_density
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.psi.domain import TRIMMED_MASS, Axis, Domain
from vmp_ray.inference.psi.rho import Rho

_FILLS = (0.1, 0.0, -0.7, 1.0, 3.0, -3.0)  # unconstrained values at which the model is tried


def checked_target(
    model: Callable[..., Any],
    data: Mapping[str, Any],
    hyperparameters: Mapping[str, Rho | float],
    temper: Mapping[str, Sequence[str]],
    local: Sequence[str],
    *,
    x64: bool,
) -> tuple[Target, Domain]:
    """The model's densities, and the region of psi in which it is defined."""
    rhos = {name: value for name, value in hyperparameters.items() if isinstance(value, Rho)}
    _check_rates(hyperparameters, temper, local)
    _check_arguments(model, data, hyperparameters, temper)
    target = Target.of(model, data, hyperparameters, temper, local)
    median = np.array([rho.quantile(0.5) for rho in rhos.values()], dtype=float)
    with precision(x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        sites, fill = _first_run(target, median)
        _check_sites(target, sites)
        _check_dependence(target, sites, median)
        axes = [_axis(target, rho, median, index, fill) for index, rho in enumerate(rhos.values())]
    return target, Domain(tuple(axes))


def check_defined(target: Target, psi: np.ndarray, *, x64: bool) -> None:
    """Refuse a psi at which the model is undefined. Compiled code would give garbage there."""
    with precision(x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        _first_run(target, psi)


def function_failure(label: str, function: Callable[..., Any], error: Exception) -> str:
    """An error raised while a user's function ran, with its own file and line."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    paths: Any = getattr(function, "source_paths", [code and code.co_filename])
    where, what = located(error, paths, quote=True)
    return f"{label} failed{where and ' at '}{where}: {what}"


def _check_rates(
    hyperparameters: Mapping[str, Rho | float],
    temper: Mapping[str, Sequence[str]],
    local: Sequence[str],
) -> None:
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
        if (value.support[0] if isinstance(value, Rho) else value) < 0:
            raise InputError(f"{rate} is a learning rate, so {value} must not go below 0")
        if not sites:
            raise InputError(f"temper.{rate} names no site. List the sites that it powers")
        for site in sites:
            if owners.setdefault(site, rate) != rate:
                raise InputError(
                    f"temper: site '{site}' is under both {owners[site]} and {rate}. Keep one"
                )


def arguments_of(model: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """The model's arguments by name, and whether it accepts any others."""
    parameters = inspect.signature(model).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def _check_arguments(
    model: Callable[..., Any],
    data: Mapping[str, Any],
    hyperparameters: Mapping[str, Any],
    temper: Mapping[str, Any],
) -> None:
    named, takes_any = arguments_of(model)
    for name in hyperparameters:
        if name in data:
            raise InputError(f"'{name}' is both data and a hyperparameter. Remove one of them")
        if name not in named and name not in temper and not takes_any:
            raise InputError(
                f"the model takes no hyperparameter '{name}'. Add it to the model's arguments or, "
                f"if it is a learning rate, to temper. {suggest(name, set(named) - set(data))}"
            )
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in {*data, *hyperparameters}:
            raise InputError(
                f"the model needs '{name}', which is in neither the data nor hyperparameters"
            )


def _run(target: Target, psi: np.ndarray, fill: float) -> tuple[dict[str, Site], list[str]]:
    """Run the model with NumPyro's checks on. Gives its sites, and those that are not finite."""
    with numpyro.validation_enabled():
        sites = target.run({}, jnp.asarray(psi), fill)
        sampled = {name: site for name, site in sites.items() if site["type"] == "sample"}
        return sites, [name for name, site in sampled.items() if not np.isfinite(log_density(site))]


def _first_run(target: Target, psi: np.ndarray) -> tuple[dict[str, Site], float]:
    reasons = []
    for fill in _FILLS:
        try:
            sites, infinite = _run(target, psi, fill)
        except InputError:
            raise
        except Exception as error:
            reasons.append(function_failure("the model", target.model, error))
            continue
        if not infinite:
            return sites, fill
        reasons.append(
            f"the log density of site '{infinite[0]}' is not finite at any starting point. Check "
            "that its data have no missing values and lie in its support, whatever the latents are"
        )
    values = ", ".join(f"{name}={value:g}" for name, value in target.hyperparameters(psi).items())
    raise InputError(reasons[0] + (f" (tried with {values})" if values else ""))


def _check_sites(target: Target, sites: Mapping[str, Site]) -> None:
    latents = [name for name, site in sites.items() if is_latent(site)]
    observed = [n for n, site in sites.items() if site["type"] == "sample" and n not in latents]
    if not latents:
        raise InputError("the model has no latent site, so there is no posterior to fit")
    for rate, names in target.temper.items():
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
    if set(latents) <= set(target.local_sites):
        raise InputError(
            "local lists every latent site, which leaves none for the learning rate to act on. "
            "Remove the shared sites from it, or remove local for a power posterior"
        )


def _check_dependence(target: Target, sites: Mapping[str, Site], psi: np.ndarray) -> None:
    """Trace the model as training will, and see which latents each site's density reads."""

    def terms(**inputs: Any) -> dict[str, Any]:
        latents = {name: value for name, value in inputs.items() if name}
        traced = target.run(latents, inputs[""])
        return {name: log_density(s) for name, s in traced.items() if s["type"] == "sample"}

    latents = {name: site["unconstrained"] for name, site in sites.items() if is_latent(site)}
    try:
        reads = eval_provenance(terms, **latents, **{"": jnp.asarray(psi)})
    except Exception as error:
        raise InputError(
            f"{function_failure('the model', target.model, error)} "
            "Latents and amortised hyperparameters are JAX "
            "tracers: use jax.numpy on them, and jnp.where in place of if"
        ) from None
    for name, parents in reads.items():
        for parent in sorted(parents & set(target.local_sites)):
            if name not in target.suspect_sites:
                kind, section = ("shared", "local") if name in latents else ("trusted", "temper")
                raise InputError(
                    f"local: the {kind} site '{name}' depends on the local site '{parent}'. "
                    f"Remove '{parent}' from local, or add '{name}' to {section}"
                )


def _axis(target: Target, rho: Rho, median: np.ndarray, index: int, fill: float) -> Axis:
    """Rho's own ends where the model is defined on them; otherwise quantiles just inside."""
    name = target.amortised[index]

    def objection(value: float) -> str | None:
        psi = median.copy()
        psi[index] = value
        reasons = []
        for attempt in dict.fromkeys((fill, *_FILLS)):
            try:
                infinite = _run(target, psi, attempt)[1]
            except Exception as error:
                reasons.append(function_failure("the model", target.model, error))
                continue
            if not infinite:
                return None
            reasons.append(f"the log density of site '{infinite[0]}' is not finite")
        return reasons[0]

    ends = []
    inner_ends = rho.quantile([TRIMMED_MASS, 1 - TRIMMED_MASS])
    for end, inner in zip(rho.support, inner_ends, strict=True):
        if np.isfinite(end) and objection(end) is None:
            ends.append(end)
        elif reason := objection(inner):
            raise InputError(
                f"hyperparameters.{name}: {rho} reaches {name}={inner:.3g}, where {reason}. "
                f"Choose a distribution that stays within the values that {name} may take"
            )
        else:
            ends.append(float(inner))
    return Axis(name, rho, *ends)

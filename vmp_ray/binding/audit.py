"""Makes the sweep of an audit: the width of each prior that has one, and the likelihood's power."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vmp_ray.binding.binding import Binding, bound_target
from vmp_ray.binding.coding import Data
from vmp_ray.errors import InputError, collected_doubts, doubt, note
from vmp_ray.frontends.numpyro import (
    HEAVIER,
    HIGHER,
    LOWER,
    Changing,
    listed_observations,
    listed_priors,
)
from vmp_ray.inference.model.priors import ImproperWidth
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER
from vmp_ray.inference.psi.hyperparameters import WIDTH
from vmp_ray.inference.psi.rho import Rho, medians
from vmp_ray.sweep.claims import parse_claim
from vmp_ray.sweep.schema import Sweep

WIDTHS = Rho.of("LogUniform", 0.2, 5)
_POWERS = Rho.of("LogUniform", 0.5, 2)
_USUAL = {HEAVIER: "with heavier tails", HIGHER: "moved up", LOWER: "moved down"}
_HEADING = "# This audit as a sweep. Edit it, and give it to `vmp-ray run` with a new --out.\n"


def audited(binding: Binding, data: Data) -> tuple[Sweep, Problem]:
    """What the sweep already says of a prior or a learning rate is kept."""
    sweep = binding.sweep
    try:
        with collected_doubts() as doubts:
            added = _additions(binding, data)
    except InputError:
        binding.problem(data)  # which can often say more
        raise
    while True:
        hyperparameters = added.hyperparameters | sweep.hyperparameters
        whole = replace(added, hyperparameters=hyperparameters)
        try:
            problem = Binding(whole, binding.model, binding.unread).problem(data)
            whole = replace(whole, scenarios=_with_usual(sweep, problem))
            return whole, replace(problem, doubts=(*problem.doubts, *doubts))
        except ImproperWidth as error:
            if error.name in sweep.hyperparameters or added.hyperparameters[error.name] != WIDTHS:
                raise
            low, high = WIDTHS.support
            kept = Rho.of("LogUniform", *((1, high) if error.is_narrow else (low, 1)))
            added.hyperparameters[error.name] = kept
            note(f"Note: {error.name} is {kept}, or else the posterior would be improper.")


def _with_usual(sweep: Sweep, problem: Problem) -> dict[str, Any]:
    """The sweep's scenarios, and the usual ones for each top-level prior whose width varies."""
    scenarios = dict(sweep.scenarios)
    if not sweep.conventions.answers_referees:
        return scenarios
    changing = Changing(problem, problem.psi(problem.middle))
    for site, prior in problem.priors.items():
        if prior.is_top_level and not prior.is_noise and f"{site}.{WIDTH}" in problem.domain.names:
            for variation in changing.variations(site):
                scenarios.setdefault(f"{site} {_USUAL[variation]}", {site: variation})
    return scenarios


def _additions(binding: Binding, data: Data) -> Sweep:
    sweep, target = binding.sweep, bound_target(binding.sweep, binding.model, data)
    median = medians(sweep.hyperparameters)
    priors = listed_priors(target, median, x64=sweep.train.x64)
    varied = {
        name.rpartition(".")[0]
        for name in target.model.prior_names
        if name in target.model.hyperparameters.amortised
    }
    ranges: dict[str, Any] = {}
    for site, prior in priors.items():
        if site in varied or site.endswith("_unobserved"):
            continue
        if (prior.is_noise and f"{site}.{WIDTH}" in _given_values(sweep)) or (
            not prior.why_unvaried and (prior.is_top_level or sweep.conventions.audits_lower_priors)
        ):
            ranges[f"{site}.{WIDTH}"] = WIDTHS
        elif prior.why_unvaried and not prior.is_top_level:  # the others are in the verdict's table
            note(f"Note: the prior of '{site}' is not varied, because {prior.why_unvaried}.")
    temper = sweep.temper or {LIKELIHOOD_POWER: _likelihood(target, median, x64=sweep.train.x64)}
    if LIKELIHOOD_POWER in temper:
        ranges[LIKELIHOOD_POWER] = _POWERS
    return replace(sweep, hyperparameters=ranges, temper=temper)


def _given_values(sweep: Sweep) -> set[str]:
    """The hyperparameters at whose values it asks for something."""
    points = [sweep.sensitivity.at, *(select.hold for select in sweep.select)]
    return {
        name
        for point in (*points, *(sweep.compare.points if sweep.compare else ()))
        for name in point
    }


def _likelihood(target: Target, psi: np.ndarray, *, x64: bool) -> tuple[str, ...]:
    found = listed_observations(target, psi, x64=x64)
    if not found.likelihood:
        raise InputError("the model observes nothing. Pass the data to a site as obs=")
    if not target.model.conventions.tells_priors_from_likelihood:
        return tuple(name for name, site in target.outline.items() if site.role == "observed")
    for name, site in target.outline.items():
        if name in found.priors:
            note(f"Note: no observation enters the factor '{name}', so it counts as a prior.")
        elif site.is_factor:
            note(f"Note: the factor '{name}' counts as part of the likelihood.")
    for name in found.guessed:
        doubt(
            f"the factor '{name}' is taken for a prior, since the only data that enter it are "
            "indices or a square matrix. To settle this, list the sites of the likelihood, as in "
            f"temper.{LIKELIHOOD_POWER}=[{', '.join(found.likelihood)}]"
        )
    return found.likelihood


def sweep_text(sweep: Sweep) -> str:
    """Only what differs from the defaults. Its paths are absolute, so the file can be moved."""
    plain = _changed(sweep.as_plain(), Sweep("").as_plain())
    plain["model"] = _absolute(sweep.model)
    plain |= {"data": [os.path.abspath(Path(name).expanduser()) for name in sweep.data]}
    if sweep.upstream:
        plain["upstream"] = [os.path.abspath(Path(name).expanduser()) for name in sweep.upstream]
    for claim, text in enumerate(sweep.claims):
        for reference in parse_claim(text).references:
            plain["claims"][claim] = plain["claims"][claim].replace(reference, _absolute(reference))
    if sweep.sensitivity.functions:
        plain["sensitivity"]["functions"] = list(map(_absolute, sweep.sensitivity.functions))
    for entry in plain.get("select", ()):
        if entry["function"]:
            entry["function"] = _absolute(entry["function"])
    if sweep.simulate and sweep.simulate.model:
        plain["simulate"]["model"] = _absolute(sweep.simulate.model)
    return _HEADING + yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)


def _absolute(reference: str) -> str:
    location, colon, function = reference.rpartition(":")
    for path in (Path(location).expanduser(), Path(f"{location}.py")):
        if colon and path.is_file():
            return f"{os.path.abspath(path)}:{function}"
    return reference


def _changed(plain: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _changed(value, usual[key]) if usual.get(key) and isinstance(value, dict) else value
        for key, value in plain.items()
        if key not in usual or value != usual[key]
    }

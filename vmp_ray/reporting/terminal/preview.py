"""What `vmp-ray check` prints: the model as it was understood, and the work planned."""

import hashlib
from typing import Any

import numpy as np

from vmp_ray.binding.columns import listed
from vmp_ray.binding.inputs import Inputs
from vmp_ray.frontends.numpyro import function_of
from vmp_ray.frontends.pymc import Translated, agreement
from vmp_ray.inference.psi.hyperparameters import WIDTH
from vmp_ray.study.plan import Plan


def preview(inputs: Inputs, plan: Plan) -> str:
    sweep, target = inputs.sweep, plan.problem.target
    lines = [f"Model: {sweep.model}", f"Data: {inputs.data_note}".strip()]
    for name, value in sorted(inputs.data.values.items()):
        labels = inputs.data.coding.labels.get(name)
        remark = f", labels {listed(labels)}" if labels else ""
        if inputs.data.upstream and name in {"/".join(x.path) for x in inputs.data.upstream.places}:
            remark += ", at the first upstream row"
        lines.append(f"  {name}: {_described(value)}{remark}")
    if sweep.arguments:
        lines += ["Arguments:", *(f"  {name} = {x!r:.200}" for name, x in sweep.arguments.items())]
    lines.append("Hyperparameters:")
    for axis in plan.problem.domain.axes:
        lines.append(f"  {axis.name} ~ {axis.rho}, trained from {axis.low:g} to {axis.high:g}")
    lines += [f"  {name} = {value:g}" for name, value in target.model.hyperparameters.fixed.items()]
    lines += ["Sites:", *_sites(plan)]
    if isinstance(function_of(target), Translated):
        found = agreement(target, plan.problem.domain.median, x64=plan.problem.x64).differences
        lines.append("Log densities, against PyMC's own at random points (relative difference):")
        lines += [f"  {site}: agrees, to {difference:.0e}" for site, difference in found.items()]
    lines += ["Priors, and the hyperparameters that can vary them:", *_priors(plan)]
    shared, local = target.shared.size, target.local.size
    if upstream := target.model.upstream:
        lines.append(f"Stages: the cut posterior of {shared} values, given {upstream.count:,} rows")
    elif target.local_sites:
        lines += [
            "Stages (semi-modular inference):",
            f"  1. the power posterior of {shared} shared and {local} local values",
            f"  2. the untempered posterior of the {local} local values, given the shared ones",
        ]
    else:
        lines.append(
            f"Stages: one, the {'power' if sweep.temper else 'Bayes'} posterior of {shared} values"
        )
    lines += ["Work:", *(f"  {line}" for line in plan.description())]
    lines += ["  results at:", *(f"    {plan.describe(point)}" for point in plan.points)]
    return "\n".join(lines)


def _described(value: Any) -> str:
    """By its values alone, since a spreadsheet saves 2.0 as 2."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return f"shape {array.shape}, {array.dtype}"
    numbers = array.astype("<f8")
    numbers += 0.0  # which turns -0 into 0
    is_gap = np.isnan(numbers)
    numbers[is_gap] = np.nan  # it has many bit patterns
    known = numbers[~is_gap] if is_gap.any() else numbers
    is_whole = np.isfinite(known).all() and (known == known.round()).all()
    kind = "boolean" if array.dtype == bool else "integer" if is_whole else "real"
    checksum = hashlib.sha256(np.ascontiguousarray(numbers).data).hexdigest()[:12]
    span = f"{known.min():.10g} to {known.max():.10g}" if known.size else "no values"
    gaps = f", {is_gap.sum()} missing" if is_gap.any() else ""
    return f"shape {array.shape}, {kind}, {span}{gaps}, checksum {checksum}"


def _sites(plan: Plan) -> list[str]:
    target = plan.problem.target
    notes = dict.fromkeys(target.shared.shapes, ", shared" if target.has_two_stages else "")
    notes |= dict.fromkeys(target.local_sites, ", local")
    for rate, names in target.weights.temper.items():
        notes |= dict.fromkeys(names, f", tempered by {rate}")
    for name in target.outline:
        remarks = [", summed out"] if name in target.outline.discrete else []
        if name in target.model.idle:
            remarks.append(f", {len(target.model.idle[name])} values unused")
        remarks += [
            f", labelled {listed(words)}" for words in plan.problem.labels.get(name, {}).values()
        ]
        notes[name] = notes.get(name, "") + "".join(remarks)
    return [
        f"  {name}: shape {site.shape}, {site.role}{notes.get(name, '')}"
        for name, site in target.outline.items()
    ]


def _priors(plan: Plan) -> list[str]:
    lines = []
    for site, prior in plan.problem.priors.items():
        names = [
            f"{site}.{part} (as a power)"
            if part == WIDTH and prior.is_powered
            else f"{site}.{part}"
            for part in prior.usable
        ]
        reasons = "".join(f"; {reason}" for reason in dict.fromkeys(prior.refused.values()))
        lines.append(f"  {site} ~ {prior.family}: {', '.join(names) or 'none'}{reasons}")
    return lines

"""What `vmp-ray check` prints: the model as it was understood, and the work planned."""

import hashlib
from typing import Any

import numpy as np

from vmp_ray.config.inputs import Inputs
from vmp_ray.study.plan import Plan


def preview(inputs: Inputs, plan: Plan) -> str:
    sweep, target = inputs.sweep, plan.problem.target
    lines = [f"Model: {sweep.model}", f"Data: {inputs.data_note}".strip()]
    lines += [f"  {name}: {_described(inputs.data[name])}" for name in sorted(inputs.data)]
    lines.append("Hyperparameters:")
    for axis in plan.problem.domain.axes:
        lines.append(f"  {axis.name} ~ {axis.rho}, trained from {axis.low:g} to {axis.high:g}")
    lines += [f"  {name} = {value:g}" for name, value in target.fixed.items()]
    lines += ["Sites:", *_sites(plan)]
    shared, local = target.shared.size, target.local.size
    if target.has_two_stages:
        lines += [
            "Stages (semi-modular inference):",
            f"  1. the power posterior of {shared} shared and {local} local values",
            f"  2. the untempered posterior of the {local} local values, given the shared ones",
        ]
    else:
        lines.append(
            f"Stages: one, the {'power' if sweep.temper else 'Bayes'} posterior of {shared} values"
        )
    return "\n".join([*lines, "Work:", *_work(plan)])


def _described(value: Any) -> str:
    """By its values alone, since a spreadsheet saves 2.0 as 2."""
    array = np.asarray(value)
    numbers = array.astype("<f8") + 0.0  # which also turns -0 into 0
    is_whole = np.isfinite(numbers).all() and (numbers == numbers.round()).all()
    kind = "boolean" if array.dtype == bool else "integer" if is_whole else "real"
    checksum = hashlib.sha256(numbers.tobytes()).hexdigest()[:12]
    span = f"{numbers.min():.10g} to {numbers.max():.10g}"
    return f"shape {array.shape}, {kind}, {span}, checksum {checksum}"


def _sites(plan: Plan) -> list[str]:
    target = plan.problem.target
    notes = dict.fromkeys(target.shared.shapes, ", shared" if target.has_two_stages else "")
    notes |= dict.fromkeys(target.local_sites, ", local")
    for rate, names in target.temper.items():
        notes |= dict.fromkeys(names, f", tempered by {rate}")
    return [
        f"  {name}: shape {site.shape}, {site.role}{notes.get(name, '')}"
        for name, site in target.outline.items()
    ]


def _work(plan: Plan) -> list[str]:
    compare, counts = plan.compare, plan.counts
    lines = [
        f"  {search.search.trials} {method.upper()} trials over {', '.join(search.search.space)}"
        for method, search in plan.searches.items()
    ]
    recipe = plan.fit(None, 0, {}).recipe
    flow, train = recipe.flow, recipe.train
    lines.append(
        f"  VMP fits: {compare.seeds}, of {train.steps} steps of {train.batch} draws "
        f"({flow.family} flow{plan.problem.local(flow).description})"
    )
    lines += [f"  fits of the variant {name}: {compare.seeds}" for name in compare.variants]
    if "vp" in compare.methods:
        lines.append(f"  VP fits: {compare.seeds * len(plan.points)}")
    if counts["chain"]:
        lines.append(f"  NUTS chains: {counts['chain']}, of {compare.nuts.draws_per_chain} draws")
    lines.append("  the trust map, sensitivity to each hyperparameter, and the report's sliders")
    lines += [
        f"  selection by {selection.name}{selection.extra_work}" for selection in plan.selections
    ]
    lines += [f"  {line}" for line in plan.extra.description()]
    return [*lines, "  results at:", *(f"    {plan.describe(point)}" for point in plan.points)]

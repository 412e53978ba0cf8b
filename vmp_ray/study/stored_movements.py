"""Keeps one study from mixing movements in two units."""

from dataclasses import replace

from vmp_ray.questions.correction import AxisCorrection
from vmp_ray.questions.diagnosis import DiagnosisUnit
from vmp_ray.questions.priors import PriorsUnit
from vmp_ray.questions.sensitivity import SensitivityRequest
from vmp_ray.store import migrations
from vmp_ray.store.results import Diagnosis
from vmp_ray.store.units import UnitStore
from vmp_ray.study.plan import Plan
from vmp_ray.units.base import Unit


def keyed_request(plan: Plan, store: UnitStore, vmp: str) -> SensitivityRequest:
    """The plan's request, as the units that measure movement are keyed by it."""
    request, has_all = plan.sensitivity, False
    diagnosis = DiagnosisUnit(vmp, tuple(plan.points), request)
    if store.has(diagnosis.key):
        axes = Diagnosis.of(store.get(diagnosis.key).meta).axes_to_correct
        others: list[Unit] = [AxisCorrection("", diagnosis, axis) for axis in axes]
        if plan.audited_priors:
            others.append(PriorsUnit(vmp, request.centre, request.sites, plan.audited_priors))
        has_all = all(store.has(unit.key) for unit in others)
    return replace(request, key_suffix=migrations.movement_key_suffix(has_all))

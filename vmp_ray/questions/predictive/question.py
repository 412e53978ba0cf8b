"""Says what could not be checked. The check itself runs in the sensitivity's unit."""

from vmp_ray.questions.base import Frames, Question, StudyView
from vmp_ray.questions.predictive.check import PredictiveRow, Unchecked
from vmp_ray.questions.sensitivity.question import SensitivityQuestion


class PredictiveQuestion(Question):
    def derived_tables(self, study: StudyView, tables: Frames) -> Frames:
        if PredictiveRow.table not in tables and self.unchecked_sites(study):
            return {PredictiveRow.table: PredictiveRow.empty()}
        return {}

    def doubts(self, study: StudyView, tables: Frames) -> list[str]:
        doubts = []
        if error := self.plan.question(SensitivityQuestion).diagnosed(study).simulation_error:
            doubts.append(f"there is no predictive check, since simulating data gave {error}")
        return doubts + self.unchecked_sites(study)

    def unchecked_sites(self, study: StudyView) -> list[str]:
        unit = self.plan.question(SensitivityQuestion).diagnosis(study)
        found = study.found(Unchecked, unit) or Unchecked()
        return [
            f"site '{site}' has no predictive check, since {reason}"
            for site, reason in found.unchecked.items()
        ]

"""Every question that a study answers. A new one needs one line, in `QUESTIONS`."""

from collections.abc import Callable
from typing import Literal

from vmp_ray.questions.base import Question
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.built_in import built_in_question
from vmp_ray.questions.changes.centre import CentreQuestion
from vmp_ray.questions.changes.left_out import LeftOutQuestion
from vmp_ray.questions.changes.safe_ranges import SafeRangesQuestion
from vmp_ray.questions.changes.scenarios import ScenariosQuestion
from vmp_ray.questions.claims.question import ClaimsQuestion
from vmp_ray.questions.comparison.question import ComparisonQuestion
from vmp_ray.questions.predictive.question import PredictiveQuestion
from vmp_ray.questions.prior_shapes import PriorShapesQuestion
from vmp_ray.questions.priors import PriorsQuestion
from vmp_ray.questions.reweighting import ReweightingQuestion
from vmp_ray.questions.selection.question import SelectionQuestion
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.questions.simulation.question import SimulationQuestion
from vmp_ray.questions.sliders import SlidersQuestion
from vmp_ray.questions.training import TrainingQuestion
from vmp_ray.questions.upstream import UpstreamQuestion

# Their units are run in this order, except for those that can wait.
QUESTIONS: list[Callable[[BasePlan], Question]] = [
    TrainingQuestion,
    PriorShapesQuestion,
    ClaimsQuestion,
    SafeRangesQuestion,
    CentreQuestion,
    ScenariosQuestion,
    LeftOutQuestion,
    PriorsQuestion,
    SelectionQuestion,
    ComparisonQuestion,
    SensitivityQuestion,
    SlidersQuestion,
    ReweightingQuestion,
    PredictiveQuestion,
    SimulationQuestion,
    UpstreamQuestion,
    built_in_question,
]
_EXPLORING = (
    PriorShapesQuestion,
    ReweightingQuestion,
    PriorsQuestion,
    SensitivityQuestion,
    SlidersQuestion,
    PredictiveQuestion,
)

Part = Literal["key", "description", "counts", "tables", "doubts"]
# Released orders, on which stored runs rely. A question that one does not name follows the others.
_LEADING: dict[Part, list[Callable[[BasePlan], Question]]] = {
    "key": [TrainingQuestion, SensitivityQuestion, SelectionQuestion, built_in_question],
    "description": [
        TrainingQuestion,
        ComparisonQuestion,
        SensitivityQuestion,
        PriorsQuestion,
        ClaimsQuestion,
    ],
    "counts": [
        TrainingQuestion,
        ComparisonQuestion,
        SensitivityQuestion,
        SlidersQuestion,
        PriorsQuestion,
        ClaimsQuestion,
        built_in_question,
    ],
    "tables": [
        ComparisonQuestion,
        SensitivityQuestion,
        built_in_question,
        SelectionQuestion,
        PriorsQuestion,
        ClaimsQuestion,
    ],
    "doubts": [SensitivityQuestion, ClaimsQuestion, PriorsQuestion, PredictiveQuestion],
}


def questions_of(plan: BasePlan, part: Part | None = None) -> list[Question]:
    """In the order in which they give that part."""
    leading = _LEADING[part] if part else []
    left_out = _EXPLORING if plan.compare.bare else ()
    asked = (build for build in dict.fromkeys([*leading, *QUESTIONS]) if build not in left_out)
    return list(map(plan.question, asked))

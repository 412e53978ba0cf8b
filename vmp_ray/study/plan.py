"""The questions that a sweep asks, and how much work they are."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

from vmp_ray.binding.extension import Extension
from vmp_ray.binding.inputs import Inputs
from vmp_ray.inference.problem import Problem
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.catalogue import questions_of
from vmp_ray.questions.functions import UserFunction
from vmp_ray.store.keys import digest
from vmp_ray.sweep.schema import Sweep
from vmp_ray.units.base import UnitTraits


class Plan(BasePlan):
    def __init__(
        self,
        sweep: Sweep,
        problem: Problem,
        functions: Mapping[str, UserFunction] | None = None,
        extension: Extension | None = None,
    ) -> None:
        super().__init__(sweep, problem, functions, extension)
        self.questions = questions_of(self)

    @classmethod
    def of(cls, inputs: Inputs, problem: Problem) -> "Plan":
        return cls(inputs.sweep, problem, inputs.functions, inputs.extension)

    def check(self) -> None:
        """Whatever else can be refused before any work."""
        for question in questions_of(self, "description"):
            question.check()
        self.counts  # noqa: B018 (makes every automatic choice, which may refuse a setting)

    def description(self) -> list[str]:
        questions = questions_of(self, "description")
        return [line for question in questions for line in question.description()]

    @cached_property
    def counts_by_type(self) -> Counter[type[UnitTraits]]:
        counts = Counter[type[UnitTraits]]()
        for question in questions_of(self, "counts"):
            counts.update(question.counts())
        return counts

    @cached_property
    def counts(self) -> Counter[str]:
        """How many units of each kind the study has, as far as that is known before it runs."""
        counts = Counter[str]()
        for unit_type, count in self.counts_by_type.items():
            counts[unit_type.kind] += count
        return counts

    @property
    def key(self) -> str:
        """Changes whenever the results would."""
        parts = [part for question in questions_of(self, "key") for part in question.key_parts()]
        return digest([*parts, *self.problem.doubts])

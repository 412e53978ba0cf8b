"""What a built-in model adds to a study. It registers for its subclass of `Extension`."""

from functools import singledispatch
from typing import Any

from vmp_ray.binding.extension import Extension
from vmp_ray.questions.base import Question
from vmp_ray.questions.base_plan import BasePlan


class BuiltInQuestion(Question):
    def key_parts(self) -> list[Any]:
        return [self.plan.extension.facts]


def built_in_question(plan: BasePlan) -> BuiltInQuestion:
    return extra_question(plan.extension, plan)


@singledispatch
def extra_question(extension: Extension, plan: BasePlan) -> BuiltInQuestion:
    return BuiltInQuestion(plan)

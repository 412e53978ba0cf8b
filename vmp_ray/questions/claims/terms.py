"""A sweep's claims, with each term found among the model's scalars and the user's functions."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.questions.functions import (
    UserFunction,
    identity_of,
    loaded,
    name_of,
    per_draw,
    trial_draws,
)
from vmp_ray.store.keys import digest
from vmp_ray.sweep.claims import parse_claim

_SIGNS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


class Element(NamedTuple):
    site: str
    place: tuple[int, ...]


Term = float | Element | str  # a text names a function


class Claim(NamedTuple):
    text: str
    terms: tuple[Term, ...]
    signs: tuple[str, ...]


class Judged(NamedTuple):
    """(claims, draws)"""

    holds: np.ndarray
    margins: np.ndarray  # by which it holds


@dataclass(frozen=True)
class Claims:
    listed: tuple[Claim, ...]
    functions: Mapping[str, UserFunction]
    sites: tuple[str, ...]  # that must be drawn
    key: str

    @classmethod
    def of(
        cls, texts: Sequence[str], problem: Problem, functions: Mapping[str, UserFunction]
    ) -> "Claims":
        """A function goes by its reference in the sweep, or by its own name."""
        known = {name_of(function): function for function in functions.values()} | dict(functions)
        listed = tuple(_claim(text, problem, known) for text in dict.fromkeys(texts))
        terms = [term for claim in listed for term in claim.terms]
        used = {term: known[term] for term in terms if isinstance(term, str)}
        named = dict.fromkeys(term.site for term in terms if isinstance(term, Element))
        key = digest([listed, [identity_of(function) for function in used.values()]])
        return cls(listed, used, tuple(problem.target.outline.reported if used else named), key)

    def judge(self, problem: Problem) -> Callable[[Draws], Judged]:
        functions = {name: loaded(function, problem) for name, function in self.functions.items()}

        def judged(draws: Draws) -> Judged:
            with precision(problem.x64):
                values = {
                    name: _one_each(name, function, draws) for name, function in functions.items()
                }
            rows = [_compared(claim, draws, values) for claim in self.listed]
            return Judged(*map(np.array, zip(*rows, strict=True)))

        return judged

    def try_functions(self, problem: Problem) -> None:
        if self.functions:
            self.judge(problem)(trial_draws(problem))


def _one_each(name: str, function: Callable[[Draws], object], draws: Draws) -> np.ndarray:
    values = per_draw(name, function, draws)
    if values.size != len(values):
        raise InputError(
            f"claims: the function '{name}' must give one number for each draw, not an array of "
            f"shape {values.shape[1:]}"
        )
    return values.ravel()


def _compared(
    claim: Claim, draws: Draws, values: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    def column(term: Term) -> Any:
        if isinstance(term, Element):
            return np.moveaxis(draws[term.site], 0, -1)[term.place].astype(float)
        return values[term] if isinstance(term, str) else term

    pairs = list(zip(claim.signs, pairwise(map(column, claim.terms)), strict=True))
    holds = np.all([_SIGNS[sign](*pair) for sign, pair in pairs], axis=0)
    return holds, np.min([(a - b) * (1 if ">" in sign else -1) for sign, (a, b) in pairs], axis=0)


def _claim(text: str, problem: Problem, functions: Mapping[str, UserFunction]) -> Claim:
    parsed = parse_claim(text)
    try:
        terms = tuple(_term(word, problem, functions) for word in parsed.terms)
        for one, other in pairwise(terms):
            if one == other or (isinstance(one, float) and isinstance(other, float)):
                raise InputError("it does not depend on the posterior. Name a site on one side")
    except InputError as error:
        raise InputError(f"claims: in {text!r}, {error}") from None
    return Claim(text.strip(), terms, parsed.signs)


def _term(word: str, problem: Problem, functions: Mapping[str, UserFunction]) -> Term:
    target, (site, _, inside) = problem.target, word.removesuffix("]").partition("[")
    if word in target.outline.reported:
        site, inside = word, ""
    if (site := site.strip()) in target.outline.reported:
        return element_of(site, inside, problem)
    if word in functions:
        return word
    with suppress(ValueError):
        if math.isfinite(number := float(word)):
            return number
    if site in target.outline:
        raise InputError(f"'{site}' is observed. Name a latent or deterministic site")
    hint = suggest(site, [*target.outline.reported, *functions])
    if any(sign in site for sign in "+-*/()^"):
        hint = "For a formula, add a deterministic site, or name a function as file.py:function."
    raise InputError(f"'{site}' is not a number, a site or a function. {hint}")


def element_of(site: str, inside: str, problem: Problem) -> Element:
    shape, labels = problem.target.outline[site].shape, problem.labels.get(site, {})
    words = [inside] if len(shape) == 1 and inside else inside.split(",") if inside else []
    if not words and math.prod(shape) == 1:
        return Element(site, (0,) * len(shape))
    if len(words) != len(shape):
        first = ",".join(labels[axis][0] if axis in labels else "0" for axis in range(len(shape)))
        example = f"{site}[{first}]" if shape else site
        raise InputError(f"site '{site}' has the shape {shape}. Name one value, as in {example}")
    place = [
        _position(site, word, list(labels.get(axis, ())), size)
        for axis, (word, size) in enumerate(zip(words, shape, strict=True))
    ]
    return Element(site, tuple(place))


def _position(site: str, word: str, labels: list[str], size: int) -> int:
    """A number counts from 0, unless some labels are numbers too and it could be taken for one."""
    bare = word.strip().strip("'\"")
    if found := [labels.index(text) for text in (word, bare) if text in labels]:
        return found[0]
    if bare.isdecimal() and int(bare) < size and not any(map(str.isdecimal, labels)):
        return int(bare)
    hint = suggest(bare, labels[:200]) if labels else f"They are numbered from 0 to {size - 1}."
    raise InputError(f"site '{site}' has no element '{bare}'. {hint}")

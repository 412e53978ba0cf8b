"""A model's densities for many data sets, each compiled once with the data as its arguments.

Every method takes (fits, points, d) arrays, with a multiple or a divisor of `CHAINS` points each.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.model.reading import reads
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import fast_jit, hot_jit, in_chunks
from vmp_ray.inference.posterior.terms import sum_of_terms
from vmp_ray.inference.samplers.centring import Centring, Rest

CHAINS, DRAWS = 16, 1024  # of one run
_OPERATIONS, _MOST_POINTS = 2**22, 8192  # in one compiled call
_FEW_ROWS, _MOST_ROWS = 8, 64  # fits whose chains move in one call

DataSet = Sequence[Any]  # the arrays that differ from one data set to the next


class Fits(NamedTuple):
    """Each field has a row for each fit."""

    data: Sequence[np.ndarray]
    psi: np.ndarray
    rest: Rest  # of a centred hierarchy. Where it is NaN, a position is the model's own values.

    def take(self, rows: np.ndarray) -> "Fits":
        return Fits(
            [x[rows] for x in self.data], self.psi[rows], Rest(*(x[rows] for x in self.rest))
        )


def operations_of(target: Target) -> float:
    sizes = target.shared.size, target.local.size, target.psi_size
    return max(model_cost(target, target.stage_one, *sizes).operations, 1)


class _Mapped:
    """Calls a program in a few fixed shapes. The last fits stay on the device."""

    def __init__(self, program: Callable[..., Any], points: int) -> None:
        """One call can afford so many points."""
        self._program, self._points = program, points
        self._fits: Fits | None = None
        self._chunks: dict[tuple[int, int], Any] = {}

    def _shape(self, count: int, points: int) -> tuple[int, int]:
        """The rows of one call, and the points in each row."""
        if points == DRAWS:
            return max(self._points // DRAWS, 1), min(self._points, DRAWS)
        rows = min(self._points // CHAINS, _MOST_ROWS)
        if points < CHAINS:
            return rows * CHAINS // points, points
        return (_FEW_ROWS if count * points <= _FEW_ROWS * CHAINS < self._points else rows), CHAINS

    def __call__(self, fits: Fits, *arrays: np.ndarray) -> Any:
        if fits is not self._fits:
            self._fits, self._chunks = fits, {}
        count, points = arrays[0].shape[:2]
        rows, width = self._shape(count, points)
        each = points // width

        def chunk(numbers: np.ndarray, *parts: np.ndarray) -> Any:
            if points > CHAINS:  # only the moves of chains come back to the same fits
                return self._program(fits.take(numbers // each), *parts)
            if (key := (numbers[0], rows)) not in self._chunks:
                self._chunks[key] = jax.device_put(fits.take(numbers))
            return self._program(self._chunks[key], *parts)

        parts = (x.reshape(count * each, width, x.shape[-1]) for x in arrays)
        found = in_chunks(chunk, rows, np.arange(count * each), *parts)
        return jax.tree.map(lambda x: x.reshape(count, points, *x.shape[2:]), found)


class Programs:
    def __init__(
        self,
        target: Target,
        with_data: Callable[[DataSet], Target],
        values: np.ndarray,
        sites: Sequence[str],
    ) -> None:
        """For the target's posteriors at these values of psi, of which `sites` are wanted."""
        self.target, self.values, self._sites = target, values, sites
        self._with_data, self.centring = with_data, Centring(target)
        self.centred = 0 if target.has_two_stages else len(self.centring.columns)
        affordable = fitting(_OPERATIONS, int(operations_of(target)), CHAINS, _MOST_POINTS)
        self._points = 2 ** int(np.log2(affordable))
        self.stage_one = self._compiled(self._stage_one, hot_jit)
        self.stage_two = self._compiled(self._stage_two, hot_jit)
        self.priors = self._compiled(self._priors, fast_jit)
        self.at_every_value = self._compiled(self._at_every_value, fast_jit)
        self.draws = self._compiled(self._draws, fast_jit)

    def fits(self, data: Sequence[np.ndarray], values: np.ndarray) -> Fits:
        """Of these data sets, each at the value of that number."""
        unset = np.full((len(values), self.centred), np.nan)
        return Fits(data, self.values[values], Rest(unset, unset))

    @cached_property
    def kinds(self) -> np.ndarray:
        """For each value, the first that makes the same whole draw from a draw of stage one."""
        target, axes = self.target, [str(axis) for axis in range(self.values.shape[1])]

        def outputs(inputs: dict[str, Array], joint: Array) -> dict[str, Array]:
            psi: Any = [inputs[axis] for axis in axes]  # a vector would hide which axis is read
            shared, local = jnp.split(joint, [target.shared.size])
            parts: list[Any] = [
                x.ravel() for x in self._draws(target, psi, None, shared, local).values()
            ]
            if target.has_two_stages:
                parts.append(target.stage_two(shared, local, psi)[None])
            return {"all": jnp.concatenate(parts)}

        joint = np.zeros(target.shared.size + target.local.size)
        found = reads(outputs, dict(zip(axes, self.values[0], strict=True)), joint)["all"]
        firsts, read = dict[bytes, int](), self.values[:, [axis in found for axis in axes]]
        return np.array([firsts.setdefault(psi.tobytes(), n) for n, psi in enumerate(read)])

    def _compiled(self, function: Callable[..., Any], jit: Any) -> Callable[..., Any]:
        """From a function of a target, psi, a `Rest`, and one point of each array."""

        def of_fit(fit: Fits, *points: Array) -> Any:
            return jax.vmap(partial(function, self._with_data(fit.data), fit.psi, fit.rest))(
                *points
            )

        return _Mapped(jit(jax.vmap(of_fit)), self._points)

    def density(self, target: Target, psi: Array, rest: Rest, position: Array) -> Any:
        """Stage one's at a position, with the joint vector that this stands for."""
        joint, log_jacobian = position, jnp.zeros(())
        if self.centred:
            is_plain, known = jnp.isnan(rest.pull[0]), jax.tree.map(jnp.nan_to_num, rest)
            joint, log_jacobian = Centring(target).uncentred(
                jnp.where(is_plain, 0, position), psi, known
            )
            # Without the barrier, XLA would make this choice again for each row of the data.
            joint = jax.lax.optimization_barrier(jnp.where(is_plain, position, joint))
            log_jacobian = jnp.where(is_plain, 0.0, log_jacobian)
        return target.stage_one_padded(joint, psi) + log_jacobian, joint

    def _stage_one(self, target: Target, psi: Array, rest: Rest, position: Array) -> Any:
        density = jax.value_and_grad(partial(self.density, target, psi, rest), has_aux=True)
        (value, joint), gradient = density(position)
        return value, gradient, joint

    def _stage_two(self, target: Target, psi: Array, _: Rest, shared: Array, local: Array) -> Any:
        return *jax.value_and_grad(target.stage_two, 1)(shared, local, psi), local

    def _priors(self, target: Target, psi: Array, _: Rest, joint: Array) -> Any:
        return Centring(target).priors_at(joint, psi)

    def _at_every_value(self, target: Target, _: Array, __: Rest, joint: Array) -> Array:
        """A term that does not read psi is not mapped over it, and so is computed once."""
        return jax.vmap(lambda psi: sum_of_terms(target, joint, psi, {}))(jnp.asarray(self.values))

    def _draws(self, target: Target, psi: Array, _: Any, shared: Array, local: Array) -> Draws:
        whole: Any = target.constrain(shared, local, psi)
        return {site: whole[site] for site in self._sites}

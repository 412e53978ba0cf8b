"""Many chains in one space, with the step and the scales that they tune together."""

from typing import Any

import jax
import numpy as np

from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.hamiltonian import CHAINS, STATES, Stride
from vmp_ray.inference.samplers.spaces import Kernel

_FIRST_STEP, _LONGEST_STEP = 0.5, 1.0  # sds
_PATH = 2.0  # sds. With the jitter, that is about a quarter of an orbit, which forgets the start.
_REJECTION = 0.2
_GAIN = 2  # of the log step, for each unit by which the rejection is off
_LEAST_LEAPS, _MOST_LEAPS = 2, 32
USUAL_LEAPS = round(_PATH / _FIRST_STEP)


class Walkers:
    def __init__(
        self,
        kernel: Kernel,
        context: Any,
        position: np.ndarray,
        labels: np.ndarray,
        allowance: Allowance,
        rng: np.random.Generator,
    ) -> None:
        """There must be fewer than CHAINS, or a multiple of it."""
        self._kernel, self._context, self._allowance, self._rng = kernel, context, allowance, rng
        self.position, self._labels = position.astype(np.float32), labels.copy()
        self._scale, self._step = np.ones(position.shape[1]), _FIRST_STEP
        self._path, self._rejection, self._most_leaps = _PATH, _REJECTION, _MOST_LEAPS
        self._spacing, self._doublings = 1, 0

    @property
    def leaps(self) -> int:
        return int(np.clip(np.ceil(self._path / self._step), _LEAST_LEAPS, self._most_leaps))

    def cost(self, states: int, chains: int | None = None) -> float:
        """In gradients."""
        each = self.leaps * self._kernel.leap_cost + self._kernel.jump_cost
        return (chains or len(self.position)) * states * self._spacing * each

    def confine(self, states: int) -> None:
        """Shorten the paths if so many states would otherwise overspend."""
        each = self._allowance.left / (len(self.position) * states * self._spacing)
        affordable = (each - self._kernel.jump_cost) / self._kernel.leap_cost
        self._most_leaps = int(np.clip(affordable, _LEAST_LEAPS, self._most_leaps))

    def double(self) -> None:
        """In turn: more moves for heavy tails, longer ones for ridges, and finer ones for necks."""
        if (turn := self._doublings % 3) == 0:
            self._spacing *= 2
        elif turn == 1:
            self._path *= 2
        else:
            self._step, self._rejection = self._step / 2, self._rejection / 4
        self._most_leaps *= 2 if turn else 1
        self._doublings += 1

    @np.errstate(all="ignore")
    def tune(self, times: int, states: int) -> np.ndarray:
        """On the first CHAINS only. It gives the values that they passed."""
        passed = []
        for _ in range(times):
            values, slopes, acceptance = self._move(0, states)
            excess = (1 - acceptance) / self._rejection - 1
            change = np.exp(-_GAIN * _REJECTION * min(excess, 1 / _REJECTION))
            self._step = min(self._step * change, _LONGEST_STEP)
            spread = self.position[:CHAINS].std(axis=0)
            if len(slopes) < CHAINS:  # for a normal, this ratio is exact however few they are
                spread = np.sqrt(spread / slopes.std(axis=0))
            is_usable = np.isfinite(spread) & (spread > 0)
            self._scale = np.where(is_usable, np.sqrt(self._scale * spread), self._scale)
            passed.append(values)
        return np.concatenate(passed, axis=1)

    def advance(self, states: int) -> np.ndarray:
        """(chains, states, d) values."""
        counts = [min(STATES, states - done) for done in range(0, states, STATES)]
        return np.concatenate(
            [
                np.concatenate([self._move(first, count)[0] for count in counts], axis=1)
                for first in range(0, len(self.position), CHAINS)
            ]
        )

    def _move(self, first: int, states: int) -> tuple[np.ndarray, np.ndarray, float]:
        own, size = slice(first, first + CHAINS), (self._step * self._scale).astype(np.float32)
        stride, seed = Stride(size, self.leaps, self._spacing, states), self._rng.integers(2**31)
        moved = self._kernel.move(
            self._context, self.position[own], self._labels[own], stride, seed
        )
        self.position[own], self._labels[own], slopes, kept, acceptance = jax.device_get(moved)
        self._allowance.spend(self.cost(states, len(slopes)))
        return kept[:states].swapaxes(0, 1), slopes, float(acceptance)

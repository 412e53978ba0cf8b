"""HMC chains that tune one step size and one diagonal mass matrix together.

The step size follows the chains' mean rejection rate, and the scales follow their spread.
"""

from typing import Any

import jax
import numpy as np

from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.hmc import CHAINS, STATES, MoveSettings
from vmp_ray.inference.samplers.spaces import Kernel

_FIRST_STEP_SIZE, _LARGEST_STEP_SIZE = 0.5, 1.0  # sds
_PATH = 2.0  # sds. With the jitter, that is about a quarter of an orbit, which forgets the start.
_REJECTION = 0.2
_GAIN = 2  # of the log step, for each unit by which the rejection is off
_LEAST_LEAPFROG_STEPS, _MOST_LEAPFROG_STEPS = 2, 32
USUAL_LEAPFROG_STEPS = round(_PATH / _FIRST_STEP_SIZE)


class TunedChains:
    def __init__(
        self,
        kernel: Kernel,
        context: Any,
        position: np.ndarray,
        labels: np.ndarray,
        allowance: Allowance,
        rng: np.random.Generator,
    ) -> None:
        """The number of chains must be below CHAINS, or a multiple of it."""
        self._kernel, self._context, self._allowance, self._rng = kernel, context, allowance, rng
        self.position, self._labels = position.astype(np.float32), labels.copy()
        self._scale, self._step_size = np.ones(position.shape[1]), _FIRST_STEP_SIZE
        self._path, self._rejection = _PATH, _REJECTION
        self._most_leapfrog_steps = _MOST_LEAPFROG_STEPS
        self._spacing, self._doublings = 1, 0

    @property
    def leapfrog_steps(self) -> int:
        steps = np.ceil(self._path / self._step_size)
        return int(np.clip(steps, _LEAST_LEAPFROG_STEPS, self._most_leapfrog_steps))

    def cost(self, states: int, chains: int | None = None) -> float:
        """The gradients that it takes to keep so many states of each chain."""
        each = self.leapfrog_steps * self._kernel.leapfrog_cost + self._kernel.jump_cost
        return (chains or len(self.position)) * states * self._spacing * each

    def limit_paths(self, states: int) -> None:
        """Shorten the paths if so many states would otherwise overspend."""
        each = self._allowance.left / (len(self.position) * states * self._spacing)
        affordable = (each - self._kernel.jump_cost) / self._kernel.leapfrog_cost
        self._most_leapfrog_steps = int(
            np.clip(affordable, _LEAST_LEAPFROG_STEPS, self._most_leapfrog_steps)
        )

    def double_effort(self) -> None:
        """Double the cost of a kept state, in the next of three ways.

        The first call doubles the moves between kept states, which helps with heavy tails. The
        second doubles the path length, which helps along a ridge. The third halves the step size
        and aims at a quarter of the rejections, which helps in a funnel's neck. Then it repeats.
        """
        if (turn := self._doublings % 3) == 0:
            self._spacing *= 2
        elif turn == 1:
            self._path *= 2
            self._most_leapfrog_steps *= 2
        else:
            self._step_size, self._rejection = self._step_size / 2, self._rejection / 4
            self._most_leapfrog_steps *= 2
        self._doublings += 1

    @np.errstate(all="ignore")
    def tune(self, times: int, states: int) -> np.ndarray:
        """Adapt the step size and scales on the first CHAINS, and give the values they visit."""
        passed = []
        for _ in range(times):
            values, gradients, acceptance = self._move(0, states)
            excess = (1 - acceptance) / self._rejection - 1
            change = np.exp(-_GAIN * _REJECTION * min(excess, 1 / _REJECTION))
            self._step_size = min(self._step_size * change, _LARGEST_STEP_SIZE)
            spread = self.position[:CHAINS].std(axis=0)
            if len(gradients) < CHAINS:  # for a normal, this ratio is exact however few they are
                spread = np.sqrt(spread / gradients.std(axis=0))
            is_usable = np.isfinite(spread) & (spread > 0)
            self._scale = np.where(is_usable, np.sqrt(self._scale * spread), self._scale)
            passed.append(values)
        return np.concatenate(passed, axis=1)

    def advance(self, states: int) -> np.ndarray:
        """Move every chain with no tuning, and give (chains, states, d) values."""
        counts = [min(STATES, states - done) for done in range(0, states, STATES)]
        return np.concatenate(
            [
                np.concatenate([self._move(first, count)[0] for count in counts], axis=1)
                for first in range(0, len(self.position), CHAINS)
            ]
        )

    def _move(self, first: int, states: int) -> tuple[np.ndarray, np.ndarray, float]:
        batch = slice(first, first + CHAINS)
        step_size = (self._step_size * self._scale).astype(np.float32)
        settings = MoveSettings(step_size, self.leapfrog_steps, self._spacing, states)
        seed = self._rng.integers(2**31)
        moved = self._kernel.move(
            self._context, self.position[batch], self._labels[batch], settings, seed
        )
        position, labels, gradients, kept, acceptance = jax.device_get(moved)
        self.position[batch], self._labels[batch] = position, labels
        self._allowance.spend(self.cost(states, len(gradients)))
        return kept[:states].swapaxes(0, 1), gradients, float(acceptance)

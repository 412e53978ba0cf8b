"""What the bare flow lacks at one psi."""

from typing import NamedTuple

from vmp_ray.inference import verdicts
from vmp_ray.inference.checks.importance import Check
from vmp_ray.inference.checks.missed_mode import Missed
from vmp_ray.inference.verdicts import Correction, Verdict


class Need(NamedTuple):
    checks: list[Check]  # none, if the fit has no flow to check
    missed: Missed | None
    corrections: list[Correction]  # by stage

    @property
    def leaves_out_modes(self) -> bool:
        """Whether corrected draws may lack a mode: one that no chain reaches, or one of many."""
        if not self.missed:
            return False
        mixture = self.missed.mixture
        return not mixture.can_jump or len(mixture.shares) >= verdicts.MANY_MODES

    @property
    def verdict(self) -> Verdict:
        return verdicts.worst(["good", *(check.verdict for check in self.checks)])

    def of_stages(self, count: int) -> "Need":
        return Need(self.checks[:count], self.missed, self.corrections[:count])

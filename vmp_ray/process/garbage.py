"""Makes Python collect garbage less often, in the processes that are ours alone."""

import atexit
import gc

_ALLOCATIONS = 50_000  # between collections. At the usual 700, they take a quarter of an import.


def collect_seldom() -> None:
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)  # a last collection would only delay the exit

"""Each model's default fit against plain NUTS, at both ends and the middle of its ranges.

cd benchmarks && python -m as_written [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

from as_written import CASES
from as_written.against_nuts import measure

DRAWS = 20_000

if __name__ == "__main__":
    print("| Model | Error | Where | Noise | Discrete | Warned, of 3 |")
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or CASES:
            error, scalar, noise, discrete, warned = measure(chosen, Path(scratch), DRAWS)
            share = f"{discrete:.3f}" if discrete else ""
            cells = f"`{chosen}`", f"{error:.3f}", f"`{scalar}`", f"{noise:.3f}", share, warned
            print(f"| {' | '.join(map(str, cells))} |", flush=True)

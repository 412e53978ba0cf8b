"""The built-in models. Each is a file with a plain NumPyro function named `model`."""

from pathlib import Path

FOLDER = Path(__file__).parent

# A model's name, and the data that it uses when a sweep gives none.
BUILT_IN = {"hpv": FOLDER / "hpv_counts.json"}

"""Names the code that this process runs, so that two installations can be compared."""

import hashlib
from pathlib import Path

from vmp_ray import __version__


def code_digest(package: Path) -> str:
    """Of the package's modules: the same for a wheel and a checkout, whatever their line ends."""
    found = hashlib.sha256()
    for parts in sorted(path.relative_to(package).parts for path in package.rglob("*.py")):
        # Editors leave hidden copies, and only a wheel has the bundled sweeps in the package.
        is_module = all(part.removesuffix(".py").isidentifier() for part in parts)
        if is_module and parts[0] != "sweeps":
            text = package.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n")
            found.update(b"\0".join(["/".join(parts).encode(), text, b""]))
    return found.hexdigest()[:10]


# Taken on import, since files that change later do not change what has been imported.
RELEASE = f"{__version__}+{code_digest(Path(__file__).parents[1])}"

"""The errors and warnings that users see. They carry a whole message and need no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A sweep, model, data file or argument is wrong. The command exits with status 2."""


class FitError(RuntimeError):
    """Valid input could not be fitted. The command exits with status 1."""


class TrustWarning(UserWarning):
    """The draws may be far from the posterior."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence naming the closest of the known names, or all of them."""
    by_lower = {str(option).lower(): str(option) for option in known}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}." if by_lower else "There are none."

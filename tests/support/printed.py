"""Compares the output that a page shows with what its command printed.

Words and whole numbers must be the same, and times may be anything. Any other figure may differ by
one in its last digit, and by three Monte Carlo errors.
"""

import re

_DRAWS = 4000  # behind the manual's figures
_TIME = r"[\d.]+ s\b"
_FIGURE = r"(?<![\w.])(-?\d+\.\d+)(?!\w)"
_NUMBER = r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?!\w|\.\d)"


def _tolerance(figure, printed_error):
    """A scale's error is its size over sqrt(n) at most, and a probability's is half over sqrt(n).

    A printed error counts where it is smaller. A larger one is the data's, not the draws'.
    """
    digit = 10.0 ** -len(figure.partition(".")[2])
    error = max(abs(float(figure)), 0.5) / _DRAWS**0.5
    if printed_error:
        error = min(error, float(printed_error) + digit / 2)
    return digit + 3 * error


def _plain(text):
    return " ".join(re.sub(_TIME, "some s", text).split())


def _is_printed(passage, output):
    parts = re.split(_FIGURE, passage)
    words, figures = parts[::2], parts[1::2]
    tolerances = []
    for figure, after, following in zip(figures, words[1:], [*figures[1:], None], strict=False):
        tolerances.append(_tolerance(figure, following if after == " ± " else None))
    for match in re.finditer(f"(?={_NUMBER.join(map(re.escape, words))})", output):
        pairs = zip(figures, match.groups(), tolerances, strict=True)
        if all(abs(float(shown) - float(found)) <= limit for shown, found, limit in pairs):
            return True
    return False


def missing(shown, output):
    """The passages that were not printed. A line of three dots separates them."""
    passages = map(_plain, re.split(r"(?m)^\.\.\.$", shown))
    return [passage for passage in passages if not _is_printed(passage, _plain(output))]

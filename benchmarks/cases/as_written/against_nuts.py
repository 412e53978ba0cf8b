"""The name under which the tests import this."""

from benchmarks.accuracy.as_written import measure

__all__ = ["measure"]

"""Notices a worker whose work has stopped getting anywhere, as when a model never returns.

A worker leaves its latest heartbeat in Ray's key-value store. The driver reads it only when the
worker has been busy for a while, so short units cost nothing.
"""

import json
import math
import time
from contextlib import suppress
from dataclasses import dataclass

from ray.experimental import internal_kv

_NAMESPACE = "vmp-ray"
_LOOKS = 10  # within the limit, so that a stall is noticed at most a fifth late
_MOST_SECONDS = 10  # between heartbeats


@dataclass
class Pulse:
    """The worker's end."""

    name: str
    limit: float
    _sent: float = -math.inf
    _quiet_seconds: float = 0.0

    def __call__(self, quiet_seconds: float) -> None:
        now = time.monotonic()
        is_due = now - self._sent > min(self.limit / _LOOKS, _MOST_SECONDS)
        if is_due or quiet_seconds != self._quiet_seconds:
            self._sent, self._quiet_seconds = now, quiet_seconds
            with suppress(Exception):  # the driver notices a node that is cut off
                value = json.dumps([now, quiet_seconds])
                internal_kv._internal_kv_put(self.name, value, namespace=_NAMESPACE)


class Watch:
    """The driver's end."""

    def __init__(self, name: str, limit: float) -> None:
        self._name, self._limit, self._last = name, limit, b""
        self.reset()

    def reset(self) -> None:
        self._heard = self._looked = time.monotonic()
        self._quiet_seconds = 0.0

    def has_stalled(self) -> bool:
        if (now := time.monotonic()) - self._looked < self._limit / _LOOKS:
            return False
        self._looked = now
        value = internal_kv._internal_kv_get(self._name, namespace=_NAMESPACE)
        if value and value != self._last:
            self._heard, self._last, self._quiet_seconds = now, value, json.loads(value)[1]
        return now - self._heard > self._limit + self._quiet_seconds

    def close(self) -> None:
        with suppress(Exception):
            internal_kv._internal_kv_del(self._name, namespace=_NAMESPACE)

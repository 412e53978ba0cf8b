"""Times work, with JAX's tracing and compilation counted apart."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax.monitoring

from vmp_ray.store.results import Timing


@dataclass
class Stopwatch:
    timing: Timing = field(default_factory=Timing)

    @contextmanager
    def running(self) -> Iterator[None]:
        spans: list[tuple[float, float]] = []
        names: list[str] = []

        def listen(event: str, start_time: float, end_time: float, **details: Any) -> None:
            if event.startswith("/jax/core/compile/"):
                spans.append((start_time, end_time))
            if event.endswith("backend_compile_duration"):
                names.append(str(details.get("fun_name")))

        jax.monitoring.register_event_time_span_listener(listen)
        began = time.time()
        try:
            yield
        finally:
            jax.monitoring.unregister_event_time_span_listener(listen)
            compiling, reached = 0.0, began
            for start, end in sorted(spans):  # the spans of nested traces overlap
                compiling += max(end - max(start, reached), 0.0)
                reached = max(reached, end)
            self.timing = Timing(
                self.timing.seconds + time.time() - began - compiling,
                self.timing.compile_seconds + compiling,
                (*self.timing.compiled, *names),
            )

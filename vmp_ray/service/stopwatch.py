"""Times work, with JAX's tracing and compilation counted apart."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax.monitoring


@dataclass
class Stopwatch:
    seconds: float = 0.0  # without compilation
    compile_seconds: float = 0.0
    compilations: int = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        spans: list[tuple[float, float]] = []

        def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
            if event.startswith("/jax/core/compile/"):
                spans.append((start_time, end_time))
                self.compilations += event.endswith("backend_compile_duration")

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
            self.compile_seconds += compiling
            self.seconds += time.time() - began - compiling

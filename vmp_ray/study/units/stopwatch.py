"""Times work, with JAX's tracing and compilation counted apart."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax.monitoring


@dataclass
class Stopwatch:
    seconds: float = 0.0  # without compilation
    compile_seconds: float = 0.0
    compiled: list[str] = field(default_factory=list)  # the names of the programs

    @contextmanager
    def running(self) -> Iterator[None]:
        spans: list[tuple[float, float]] = []

        def listen(event: str, start_time: float, end_time: float, **details: Any) -> None:
            if event.startswith("/jax/core/compile/"):
                spans.append((start_time, end_time))
            if event.endswith("backend_compile_duration"):
                self.compiled.append(str(details.get("fun_name")))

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

"""Timing the phases of a run, for the `seconds` of summary.json."""

import contextlib
import gc
import math
import time
from collections.abc import Iterable, Iterator

PHASES = ("import", "reading", "compilation", "iterations", "writing")
COMPILE_EVENTS = (
    "/jax/core/compile/jaxpr_trace_duration",
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)


def covered(spans: Iterable[tuple[float, float]]) -> float:
    """Return the time that some of the spans cover, counting once what several do."""
    total = 0.0
    reached = -math.inf
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


class Clock:
    """The seconds that a run has spent in each phase.

    `owns_process` says that the process exists for this run alone.
    """

    def __init__(self, owns_process: bool = False) -> None:
        self.owns_process = owns_process
        self._start = time.perf_counter()
        self._spent = dict.fromkeys(PHASES, 0.0)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._spent[name] += time.perf_counter() - start

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """Time some imports, and spare the garbage collector their objects, which never die."""
        if self.owns_process:
            gc.disable()
        with self.phase("import"):
            yield
        if self.owns_process:
            gc.freeze()
            gc.enable()

    @contextlib.contextmanager
    def computing(self, name: str) -> Iterator[None]:
        """Time a phase that may use JAX, and count what it spends compiling as "compilation"."""
        from jax import monitoring

        spans = []

        def listen(event: str, start_time: float, end_time: float, **details: object) -> None:
            if event in COMPILE_EVENTS:
                spans.append((start_time, end_time))

        monitoring.register_event_time_span_listener(listen)
        try:
            with self.phase(name):
                yield
        finally:
            monitoring.unregister_event_time_span_listener(listen)
        self._spent["compilation"] += covered(spans)
        self._spent[name] -= covered(spans)

    def seconds(self) -> dict[str, float]:
        spent = self._spent | {"total": time.perf_counter() - self._start}
        return {name: round(seconds, 3) for name, seconds in spent.items()}

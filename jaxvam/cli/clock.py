"""Where a run's time goes."""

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
    """The length of the spans' union, since the trace of a jitted function holds those it calls."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


class Clock:
    def __init__(self, freeze_imports: bool = False) -> None:
        self._freeze_imports = freeze_imports
        self._start = time.perf_counter()
        self._spent = dict.fromkeys(PHASES, 0.0)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._spent[name] += time.perf_counter() - start

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """Modules live until exit, so the garbage collector need never walk through them."""
        with self.phase("import"):
            if not self._freeze_imports:
                yield
                return
            gc.disable()
            try:
                yield
            finally:
                gc.freeze()
                gc.enable()

    @contextlib.contextmanager
    def computing(self, name: str) -> Iterator[None]:
        """A phase that may use JAX. What it spends compiling goes to "compilation"."""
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
        compiling = covered(spans)
        self._spent["compilation"] += compiling
        self._spent[name] -= compiling

    def seconds(self) -> dict[str, float]:
        spent = self._spent | {"total": time.perf_counter() - self._start}
        return {name: round(value, 3) for name, value in spent.items()}

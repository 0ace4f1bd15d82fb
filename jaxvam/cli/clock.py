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
    """The seconds spent in each phase. With `owns_process`, the process is for this run alone."""

    def __init__(self, owns_process: bool = False) -> None:
        self.owns_process = owns_process
        self._start = self._last_charge = time.perf_counter()
        self._spent = dict.fromkeys(PHASES, 0.0)
        self._compilations: list[tuple[float, float]] = []

    def charge(self, phase: str) -> None:
        """Count the time since the last charge to `phase`, except for what JAX spent compiling."""
        now = time.perf_counter()
        compiling = covered(self._compilations)
        self._compilations.clear()
        self._spent["compilation"] += compiling
        self._spent[phase] += now - self._last_charge - compiling
        self._last_charge = now

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """Time some imports, and spare the garbage collector their objects, which never die."""
        if self.owns_process:
            gc.disable()
        yield
        if self.owns_process:
            gc.freeze()
            gc.enable()
        self.charge("import")

    def note_jax_event(self, event: str, start_time: float, end_time: float, **_: object) -> None:
        if event in COMPILE_EVENTS:
            self._compilations.append((start_time, end_time))

    def seconds(self) -> dict[str, float]:
        spent = self._spent | {"total": time.perf_counter() - self._start}
        return {name: round(seconds, 3) for name, seconds in spent.items()}

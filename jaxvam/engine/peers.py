"""Keeping the processes of one fit in step. With a single process, all of this does nothing.

The processes hold meetings, at each of which every one hears from all the others, through JAX's
`process_allgather`. A process that refuses its input says so at the next meeting, so all refuse.
Any other failure ends its process, and `jax.distributed` then ends the rest.
"""

import contextlib
import dataclasses
import hashlib
import json
import sys
from collections.abc import Iterator
from typing import Any

from jaxvam.annotations import Json
from jaxvam.errors import DataError

# JAX numbers a compiled program's messages by its fingerprint, which must therefore be the same
# in all processes that share it. The fingerprint covers the traced Python's paths and lines, and
# changes when the program is loaded from the compilation cache, which only process 0 writes.
ALIKE_EVERYWHERE = {"jax_enable_compilation_cache": False, "jax_traceback_in_locations_limit": 0}


@dataclasses.dataclass
class _Block:
    """The state of this process's `together` block."""

    is_open: bool = False
    refusal: DataError | None = None  # once all processes have heard it, they meet no more


_block = _Block()


def _has_peers() -> bool:
    jax = sys.modules.get("jax")  # a process that has not loaded JAX has joined no others
    return jax is not None and jax.distributed.is_initialized() and jax.process_count() > 1


def is_first() -> bool:
    """Tell whether this is process 0, which alone prints and writes."""
    return not _has_peers() or sys.modules["jax"].process_index() == 0


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Run a block in all processes, so that a `DataError` in one is raised in all."""
    if _block.is_open or not _has_peers():
        yield
        return
    _block.is_open = True
    try:
        # The first meeting connects the processes, and waits only 30 seconds for a late one.
        meet("the start")
        yield
        meet("the end")
    except DataError as error:
        if _block.refusal is None:
            _exchange({"refusal": str(error), "code": error.code})
        raise
    finally:
        _block.is_open = False
        _block.refusal = None


def are_together() -> bool:
    """Tell whether several processes are in a `together` block. Outside, one may work alone."""
    return _block.is_open


def gather(topic: str, value: Any) -> list:
    """Return every process's `value`; outside a `together` block, only this one's."""
    return meet(topic, value) if are_together() else [value]


def agree(**facts: object) -> None:
    """Refuse to go on unless all processes have the same facts."""
    if not are_together():
        return
    first, *others = meet(", ".join(facts), {name: _digest(facts[name]) for name in facts})
    for process, other in enumerate(others, 1):
        if differing := [name for name in facts if other[name] != first[name]]:
            raise _shared_refusal(
                f"Process {process} differs from process 0 in {', '.join(differing)}. Give all "
                "the same versions, options and files, and a checkpoint on a shared disk."
            )


def meet(topic: str, value: Any = None) -> list:
    """Wait until all processes have come to `topic`, and return their values, which are JSON."""
    heed()
    entries = _exchange({"topic": topic, "value": value})
    for process, entry in enumerate(entries):
        if "refusal" in entry:
            text = f"Process {process} refused its input: {entry['refusal']}"
            raise _shared_refusal(text, entry["code"])
    for process, entry in enumerate(entries):
        if entry["topic"] != topic:
            raise _shared_refusal(
                f"The processes are out of step: process {process} is at {entry['topic']}, and "
                f"this one at {topic}. All must make the same calls."
            )
    return [entry["value"] for entry in entries]


def heed() -> None:
    """Raise again a refusal that has stopped the other processes, in case it was caught here."""
    if _block.refusal is not None:
        raise _block.refusal


def _shared_refusal(text: str, code: str | None = None) -> DataError:
    """Return the error that all processes raise after one meeting, and remember it."""
    error = DataError(text, code="processes-differ") if code is None else DataError(text, code=code)
    if _block.is_open:
        _block.refusal = error
    return error


def _exchange(entry: Json) -> list[Json]:
    """Send `entry` to all processes, and return the entry of each."""
    import jax
    import numpy as np
    from jax.experimental.multihost_utils import process_allgather

    from jaxvam.engine.settings import jax_settings

    message = json.dumps(entry).encode()
    with jax_settings(ALIKE_EVERYWHERE), jax.enable_x64(False):
        longest = int(process_allgather(np.int32(len(message))).max())
        # Each new length is compiled, so messages are padded to a power of two.
        padded = message.ljust(2 ** max(10, longest.bit_length()))
        messages = process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(row.tobytes()) for row in messages]


def _digest(value: object) -> str:
    """Return a hash of a value, which may hold arrays and dataclasses."""

    def as_json(part: Any) -> object:
        if dataclasses.is_dataclass(part):
            return vars(part)
        return hashlib.sha256(part.tobytes()).hexdigest() if hasattr(part, "tobytes") else str(part)

    return hashlib.sha256(json.dumps(value, default=as_json).encode()).hexdigest()

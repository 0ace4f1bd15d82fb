"""Running one fit in several processes, which `jax.distributed` joins and watches."""

import os
import re
import signal
import threading
import traceback
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NoReturn

from jaxvam.cli import console
from jaxvam.errors import DataError, no_effect
from jaxvam.options.fitting import require_count

EXPLICIT_FLAGS = "--coordinator HOST:PORT, --num-processes N and --process-id I"
LOST_CONTACT = (
    "Lost contact with the other processes: one has stopped, cannot be reached, or did not join "
    "within --join-seconds."
)
LOOPBACK = ("localhost:", "127.0.0.1:", "[::1]:")
GPU_VARIABLES = {"CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"}
JOIN_SECONDS = 40
HEARTBEAT_SECONDS = 30  # JAX's heartbeat needs no GIL, so a busy process keeps it up


def joining_arguments(args: Namespace) -> dict[str, Any] | None:
    """Return the arguments of `jax.distributed.initialize`, or None for a fit in one process."""
    is_explicit = (args.coordinator, args.num_processes, args.process_id) != (None, None, None)
    if not (is_explicit or args.distributed):
        if args.join_seconds is not None:
            console.warn(no_effect("--join-seconds", "the fit has one process"))
        return None
    if not hasattr(os, "fork"):
        raise DataError(
            "A fit in several processes needs os.fork, which Windows lacks. Leave out "
            "--distributed and --coordinator, or run under Linux, as in WSL.",
            code="bad-option",
        )
    seconds = JOIN_SECONDS if args.join_seconds is None else args.join_seconds
    timeouts = {
        "initialization_timeout": require_count("join_seconds", seconds, 1),
        "heartbeat_timeout_seconds": HEARTBEAT_SECONDS,
    }
    if not is_explicit:
        return timeouts
    has_port = re.fullmatch(r".+:\d+", args.coordinator or "")
    if not has_port or args.process_id not in range(args.num_processes or 0):
        raise DataError(
            f"Give all three of {EXPLICIT_FLAGS}: process 0's address with a free port, such as "
            "node1:7350, and the processes numbered from 0.",
            code="bad-option",
        )
    # With a loopback address all are on one machine, so each takes a GPU, as under a scheduler.
    is_one_machine = args.coordinator.startswith(LOOPBACK) and args.num_processes > 1
    takes_one_gpu = is_one_machine and not os.environ.keys() & GPU_VARIABLES
    return timeouts | {
        "coordinator_address": args.coordinator,
        "num_processes": args.num_processes,
        "process_id": args.process_id,
        "local_device_ids": [args.process_id] if takes_one_gpu else None,
        # Left alone, JAX listens on every interface, and still looks for a scheduler, which can
        # mean asking a cloud's metadata server.
        "coordinator_bind_address": args.coordinator,
        "cluster_detection_method": "deactivate",
    }


def join(arguments: dict[str, Any]) -> None:
    """Wait for the other processes, and connect to them."""
    import jax

    from jaxvam.engine.settings import jax_settings

    try:
        with jax_settings({"jax_enable_preemption_service": False}):  # it would swallow SIGTERM
            jax.distributed.initialize(**arguments)
    except (ValueError, RuntimeError) as error:
        raise DataError(
            f"Cannot join the other processes ({error}). Launch under Slurm or Open MPI, or give "
            f"each process {EXPLICIT_FLAGS}.",
            code="bad-option",
        ) from error


def supervise(run: Callable[[], int], checkpoint: str | None) -> int:
    """Call `run` in a child process, and return its exit status.

    JAX aborts a process that loses another. The parent outlives that, to say why.
    """
    import multiprocessing

    def run_in_child() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
        threading.Thread(target=end_with_parent, daemon=True).start()
        _run_and_exit(run, checkpoint)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    child = multiprocessing.get_context("fork").Process(target=run_in_child)
    child.start()
    try:
        child.join()
    except KeyboardInterrupt:
        child.terminate()
        child.join()
        console.complain(f"interrupted.{console.how_to_resume(checkpoint)}")
        return console.INTERRUPTED
    status = child.exitcode or 0
    if status >= 0:
        return status
    ending = signal.Signals(-status)
    cause = LOST_CONTACT if ending == signal.SIGABRT else f"{ending.name} ended this process."
    console.complain(f"error: {cause}{console.how_to_resume(checkpoint)}")
    return console.FAILED


def _run_and_exit(run: Callable[[], int], checkpoint: str | None) -> NoReturn:
    """Exit with the status of `run`. Python's own exit would wait minutes for a lost process."""
    import jax

    status = console.FAILED
    try:
        status = run()
        if status != console.FAILED:
            jax.distributed.shutdown()  # process 0 must outlast the others
    except Exception as error:
        if any(library in str(error) for library in ("Gloo", "NCCL")):  # they link the processes
            console.complain(f"error: {LOST_CONTACT}{console.how_to_resume(checkpoint)}")
        else:
            traceback.print_exc()
    finally:
        os._exit(status)

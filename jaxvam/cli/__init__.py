"""The `jaxvam` command. Neither pandas nor JAX is loaded until it is needed."""

import gc
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from jaxvam.cli import cluster, console
from jaxvam.cli.arguments import explain_keywords, options_from, parse
from jaxvam.cli.clock import Clock
from jaxvam.engine import peers
from jaxvam.engine.address_space import check_address_space
from jaxvam.engine.threads import usable_cores
from jaxvam.errors import DataError

FITTING_COMMANDS = ("fit", "check", "compare", "demo")  # the others work on a saved fit


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Args:
        argv: the words after `jaxvam`. Without them, the command takes those of its process, and
            may change that process's environment, or end it.

    Returns:
        The exit status, as docs/command.md lists them.
    """
    clock = Clock(owns_process=argv is None)
    console.prepare_streams()
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        joining = cluster.joining_arguments(args) if args.command == "fit" else None
    except DataError as error:
        return _refuse(error)
    except SystemExit as stop:  # argparse has printed the help, or its own refusal
        return int(stop.code or 0)
    if not clock.owns_process:
        return _run(args, clock, joining)
    _set_environment(args)
    if joining is not None:
        return cluster.supervise(lambda: _run(args, clock, joining), args.checkpoint)
    status = _run(args, clock, joining)
    if status == console.INTERRUPTED:
        os._exit(status)  # XLA may still be computing, and aborts if Python is torn down under it
    gc.freeze()  # or Python spends its exit collecting what the system frees anyway
    return status


def _run(args: Namespace, clock: Clock, joining: dict | None) -> int:
    """Run the command, and turn each failure that a user can mend into a message and a status."""
    try:
        if joining is not None:
            cluster.join(joining)
        with peers.together(), console.plain_warnings(), console.unwinding_on("SIGINT"):
            return _dispatch(args, clock)
    except DataError as error:
        return _refuse(error)
    except MemoryError:
        console.complain("error: out of memory. Try --solver cg, or a simpler --persistence.")
        return console.FAILED
    except KeyboardInterrupt:
        console.complain("interrupted." + console.how_to_resume(vars(args).get("checkpoint")))
        return console.INTERRUPTED


def _dispatch(args: Namespace, clock: Clock) -> int:
    """Call the function that has the command's name, in `fitting.py` or `saved.py`."""
    if args.command not in FITTING_COMMANDS:
        with clock.importing():
            from jaxvam.cli import saved
        with console.unwinding_on("SIGTERM", "SIGHUP"):
            return getattr(saved, args.command)(args)
    options = options_from(args)
    for warning in check_address_space():  # before NumPy loads, and may abort
        console.warn(warning)
    with clock.importing():
        from jaxvam.cli import fitting
    return getattr(fitting, args.command)(args, options, clock)


def _refuse(error: DataError) -> int:
    console.complain(f"error: {explain_keywords(str(error))}")
    return console.BAD_INPUT


def _set_environment(args: Namespace) -> None:
    """Set the variables that JAX reads as it starts."""
    if usable_cores() == 1:
        # JAX copies a callback's large arguments on a second thread, and hangs without one.
        os.environ.setdefault("PJRT_NPROC", "2")
    if vars(args).get("device") == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX opens every GPU

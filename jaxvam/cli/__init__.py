"""The `jaxvam` command. Neither pandas nor JAX is loaded until it is needed."""

import gc
import os
from collections.abc import Sequence

from jaxvam.cli import actions, console
from jaxvam.cli.arguments import build_parser, explain_keywords
from jaxvam.cli.clock import Clock
from jaxvam.errors import DataError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. docs/command.md lists them."""
    owns_process = argv is None
    clock = Clock(freeze_imports=owns_process)
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    args.owns_process = owns_process
    try:
        with console.plain_warnings(), console.interruptible():
            return getattr(actions, args.command)(args, clock)
    except DataError as error:
        console.complain(f"error: {explain_keywords(str(error))}")
        return console.BAD_INPUT
    except MemoryError:
        console.complain("error: out of memory. Try --solver cg, or a simpler --persistence.")
        return console.FAILED
    except KeyboardInterrupt:
        console.complain(f"interrupted.{actions.how_to_resume(args)}")
        if owns_process:
            # XLA may still be computing, and would abort if Python were torn down under it.
            os._exit(console.INTERRUPTED)
        return console.INTERRUPTED
    finally:
        if owns_process:
            gc.freeze()  # or Python spends its exit collecting what the system frees anyway

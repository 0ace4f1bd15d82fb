"""The command's own flags that cannot apply, and flags that a later one undoes."""

import argparse
from typing import Any

from jaxvam.cli import console
from jaxvam.errors import no_effect
from jaxvam.options.fitting import RunOptions

ONLY_FOR_FITTING = ("method", "tol", "max_iter", "n_starts", "seed")


class StoreLast(argparse.Action):
    """As argparse stores a value, but not in silence over an earlier one."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        args: argparse.Namespace,
        value: Any,
        flag: Any = None,
    ) -> None:
        given = vars(args).setdefault("given", {})
        if given.get(self.dest, value) != value:
            console.warn(no_effect(f"{flag} {given[self.dest]}", f"{flag} {value} follows it"))
        given[self.dest] = value
        setattr(args, self.dest, value)


def warn_of_idle_flags(args: argparse.Namespace) -> None:
    idle = {}
    if args.command == "check":
        changed = [n for n in ONLY_FOR_FITTING if getattr(args, n) != getattr(RunOptions, n)]
        idle = {f"--{name.replace('_', '-')}": "check fits nothing" for name in changed}
    elif args.command in ("fit", "demo"):
        if args.no_report and args.out is None:
            idle["--no-report"] = "only --out writes a report"
        for name in ("min_students", "title", "names"):
            if getattr(args, name) is not None and (args.no_report or args.out is None):
                idle[f"--{name.replace('_', '-')}"] = "it is for the report, and none is written"
        if args.cuts is not None and args.out is None:
            idle["--cuts"] = "only --out writes the ratings"
    for flag, cause in idle.items():
        console.warn(no_effect(flag, cause))

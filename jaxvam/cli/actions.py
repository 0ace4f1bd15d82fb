"""What each command that fits does. Options and files are checked first, and JAX is loaded last."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxvam.cli import console, outputs, settings
from jaxvam.cli.arguments import PAPER_MODELS
from jaxvam.cli.cache import compilation_cache
from jaxvam.cli.clock import Clock
from jaxvam.cli.delivery import announce, deliver
from jaxvam.cli.folder import OutFolder
from jaxvam.cli.options import model_options, read_options, run_options
from jaxvam.engine import peers
from jaxvam.errors import DataError, FitWarning
from jaxvam.options.fitting import ModelOptions, RunOptions, require_count
from jaxvam.options.rating import RatingOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.search.progress import stage
from jaxvam.storage.spreadsheets import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from jaxvam.api.fit import Fit
    from jaxvam.roster.roster import Roster


def fit(args: Namespace, clock: Clock) -> int:
    reading, run = read_options(args), run_options(args)
    model = model_options(args, args.persistence)
    is_open = _is_left_to_data(args, model, reading, run, clock)
    names = _result_names(args, reading, is_open)
    inputs = (args.file, args.links, args.checkpoint, *(args.names or ()))
    if args.start is not None and not os.path.isfile(os.path.expanduser(args.start)):
        raise DataError(
            f"--start {args.start} is not a file. Name an earlier run's fit.jaxvam.",
            code="bad-option",
        )
    peers.agree(**{"--standard-errors": args.standard_errors})
    if not peers.is_first():
        args.out, args.progress = None, False
    with _open(args.out, names, inputs) as folder:
        roster = _read(args.file, args.links, reading, clock, args.progress, is_open)
        if args.names is not None and folder is not None:
            _check_names(args.names, roster)
        with _loaded(args, clock):
            result = _fit(args, roster, model, run, clock, folder)
            is_divided = result.solver == "cg" and reading.event is None
            if (args.distributed or args.coordinator) and not is_divided and peers.is_first():
                which = "a fit without events" if reading.event else "--solver cg"
                console.warn(f"Only {which} divides its work, so each process did all of it.")
            deliver(args, result, folder, clock)
    return console.status_of(result)


def check(args: Namespace, clock: Clock) -> int:
    model, run = model_options(args, args.persistence), run_options(args)
    reading = read_options(args)
    is_open = _is_left_to_data(args, model, reading, run, clock)
    roster = _read(args.file, args.links, reading, clock, None, is_open)
    from jaxvam.families.choice import settle
    from jaxvam.families.suitability import spacing_warnings
    from jaxvam.roster.describe import describe

    roster, model = settle(roster, model, run)
    found = roster.warnings + spacing_warnings(roster, model)
    console.say(describe(dataclasses.replace(roster, warnings=found)))
    with clock.importing():
        from jaxvam.api.pipeline import foresee
        from jaxvam.results.summary import paragraph

    plan, solver = foresee(roster, model, run)
    lines = (paragraph(text, f"  {name:<17}") for name, text in plan.describe().items())
    console.say("\n".join(["", "Plan", *lines, "", "Solver", paragraph(solver, "  ")]))
    return console.DONE


def compare(args: Namespace, clock: Clock) -> int:
    reading, run = read_options(args), dataclasses.replace(run_options(args), intervals="plug-in")
    models = [model_options(args, name) for name in dict.fromkeys(args.persistence or PAPER_MODELS)]
    if len(models) < 2:
        raise DataError(
            "compare needs two or more models, as in --persistence GP VP.", code="bad-option"
        )
    for model in models:
        _is_left_to_data(args, model, reading, run, clock)
    require_count("bootstrap", args.bootstrap, 0)
    reading.require_scores("A comparison of persistence models")
    if args.bootstrap:
        reading.refuse_with_events("bootstrap=")
    own = _settings_name(args, "comparison.settings")
    with _open(args.out, [*outputs.COMPARISON, own], (args.file, args.links)) as folder:
        roster = _read(args.file, args.links, reading, clock, args.progress)
        for text in roster.warnings:
            console.warn(text)
        fits = []
        with _loaded(args, clock):
            from jaxvam.experiments import bootstrap

            for model in models:
                fits.append(_fit(args, roster, model, run, clock))
                for text in fits[-1]._record.warnings[len(roster.warnings) :]:
                    console.warn(f"{model.persistence}: {text}")
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FitWarning)
                drawing = {"seed": run.seed, "progress": args.progress} if args.bootstrap else {}
                result = bootstrap.compare(*fits, bootstrap=args.bootstrap, **drawing)
            for warning in caught:
                console.warn(str(warning.message))
        try:
            if folder is not None:
                by_model = (result.table, result.correlations)
                tables = [*(table.reset_index(names="model") for table in by_model), result.tests]
                with folder.staging() as staged:
                    for name, table in zip(outputs.COMPARISON, tables, strict=True):
                        write_csv(table, staged / name)
                    settings.write(args, staged / own)
        finally:
            console.say(result, is_only_copy=folder is None or not folder.written)
        announce(folder)
    return console.status_of(*fits)


def demo(args: Namespace, clock: Clock) -> int:
    model, run, reading = ModelOptions(args.persistence), run_options(args), ReadOptions()
    with _open(args.out, [outputs.DEMO, *_result_names(args, reading)], ()) as folder:
        with clock.importing():
            from jaxvam.simulation.simulate import simulate
        simulation = simulate(args.persistence, seed=run.seed)
        roster = _read(simulation.data, None, reading, clock, args.progress)
        with _loaded(args, clock):
            result = _fit(
                args,
                dataclasses.replace(
                    roster, origin=dataclasses.replace(roster.origin, name="simulated")
                ),
                model,
                run,
                clock,
                folder,
            )

            def describe() -> str:
                both = simulation.teacher_effects.merge(result.teacher_effects)
                both = both[both["years_since"] == 0]
                return (
                    "\n\nThe data is simulated. Estimated and true current-year "
                    f"effects have a correlation of {both['estimate'].corr(both['effect']):.2f}."
                )

            deliver(args, result, folder, clock, simulation.data, describe)
    return console.status_of(result)


def how_to_resume(args: Namespace) -> str:
    checkpoint = getattr(args, "checkpoint", None)
    if checkpoint is None or not os.path.isfile(os.path.expanduser(checkpoint)):
        return ""
    return f" Run the same command again to resume from {checkpoint}."


def _is_left_to_data(
    args: Namespace, model: ModelOptions, reading: ReadOptions, run: RunOptions, clock: Clock
) -> bool:
    """Tell whether the data is to choose the model, and refuse options that do not go together."""
    with clock.importing():
        from jaxvam.families.choice import is_left_to_data
        from jaxvam.families.suitability import refuse_beside_events
    refuse_beside_events(model, reading, run, getattr(args, "checkpoint", None))
    return is_left_to_data(model, reading)


def _result_names(args: Namespace, reading: ReadOptions, is_open: bool = False) -> list[str]:
    """List the files that the run may write. If the model `is_open`, the data may add some.

    summary.json is last, so that whoever sees a new one finds the rest in place.
    """
    RatingOptions(min_students=args.min_students or 0, cuts=args.cuts)
    args.settings_name = _settings_name(args, "settings")
    has_scores = reading.score is not None
    if args.cuts is not None:
        reading.require_scores("--cuts")
    groupings = filter(None, [*reading.groups, reading.event])
    may_last = is_open or getattr(args, "lasting", False)
    is_written = {
        outputs.TEACHERS: has_scores,
        outputs.FIXED: True,
        **dict.fromkeys(outputs.group_files(groupings).values(), True),
        outputs.SLOPES: reading.slopes,
        outputs.VARIANCES: args.standard_errors,
        outputs.RATINGS: has_scores,
        outputs.LAST_YEAR: has_scores,
        outputs.SCHOOLS: has_scores and (is_open or reading.school_key),
        outputs.FORECAST: may_last,
        outputs.LEFT_OUT: may_last,
        outputs.REPORT: not args.no_report,
    }
    names = [name for name, is_wanted in is_written.items() if is_wanted]
    return [*names, args.settings_name, outputs.SAVED, outputs.SUMMARY]


def _check_names(sources: list[str], roster: Roster) -> None:
    """Now, so that a fault in them does not wait for the fit."""
    from jaxvam.results.ratings.keys import place_key
    from jaxvam.roster.names import read_names

    for text in read_names(roster, sources, place_key(roster)).warnings:
        console.warn(text)


def _settings_name(args: Namespace, stem: str) -> str:
    return settings.free_name(Path(os.path.expanduser(args.out or "")), stem)


def _open(
    out: str | None, names: list[str], inputs: tuple[str | None, ...]
) -> contextlib.AbstractContextManager[OutFolder | None]:
    return contextlib.nullcontext() if out is None else OutFolder(out, names, inputs)


def _read(
    data: str | pd.DataFrame,
    links: str | None,
    reading: ReadOptions,
    clock: Clock,
    progress: bool | None,
    is_left_to_data: bool = False,
) -> Roster:
    with clock.importing():
        from jaxvam.families.reading import read_roster
    with clock.phase("reading"), stage("reading and checking", progress):
        return read_roster(data, links, reading, is_left_to_data)


def _loaded(args: Namespace, clock: Clock) -> contextlib.AbstractContextManager[None]:
    """Load JAX, and give its compilation cache."""
    with clock.importing():
        import jaxvam.api.pipeline  # noqa: F401
    return compilation_cache(not args.no_cache)


def _fit(
    args: Namespace,
    roster: Roster,
    model: ModelOptions,
    run: RunOptions,
    clock: Clock,
    folder: OutFolder | None = None,
) -> Fit:
    from jaxvam.api.pipeline import fit_roster
    from jaxvam.families.choice import settle

    roster, model = settle(roster, model, run)
    start, checkpoint = (getattr(args, name, None) for name in ("start", "checkpoint"))

    def before_sampling(fit: Fit) -> None:
        deliver(args, fit, folder, Clock())
        console.complain("sampling for integrated intervals. Ctrl-C keeps the fit above.")

    with clock.computing("iterations"):
        return fit_roster(
            roster, model, run, start, checkpoint, args.progress, args.owns_process, before_sampling
        )

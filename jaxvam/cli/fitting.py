"""The commands that fit. Options and files are checked first, and JAX is loaded last."""

import contextlib
import dataclasses
import os
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import jaxvam
from jaxvam.cli import console, library, outputs, settings
from jaxvam.cli.cache import compilation_cache
from jaxvam.cli.clock import Clock
from jaxvam.cli.delivery import Delivery
from jaxvam.cli.flags import PAPER_MODELS
from jaxvam.cli.folder import OutFolder
from jaxvam.engine import peers
from jaxvam.errors import DataError, FitWarning
from jaxvam.options.fitting import USUAL_PERSISTENCE, require_count
from jaxvam.options.request import Options

COMPARISON_FILES = ("comparison.csv", "comparison_correlations.csv", "comparison_tests.csv")


def fit(args: Namespace, options: Options, clock: Clock) -> int:
    """Fit a model to a file, print the summary, and write the results."""
    is_left_to_data = library.is_left_to_data(options, args.checkpoint, clock)
    if args.start is not None and not os.path.isfile(os.path.expanduser(args.start)):
        raise DataError(
            f"--start {args.start} is not a file. Name an earlier run's fit.jaxvam.",
            code="bad-option",
        )
    peers.agree(
        **{"--standard-errors": args.standard_errors, "--num-processes": args.num_processes}
    )
    if not peers.is_first():
        args.out = None
        args.progress = False
    names = outputs.result_names(args, options.reading, is_left_to_data)
    inputs = [args.file, args.links, args.checkpoint, *(args.names or ())]
    with _delivering(args, clock, names, inputs) as delivery:
        roster = library.read(args.file, args, options, clock, is_left_to_data)
        if args.names is not None and args.out is not None:
            for warning in library.check_names(args.names, roster):
                console.warn(warning)
        library.load_jax(clock)
        with compilation_cache(not args.no_cache):
            fitted = library.fit_model(
                roster, args, options, clock, delivery.deliver_before_sampling
            )
            has_events = options.reading.event is not None
            if peers.are_together() and peers.is_first() and (has_events or fitted.solver != "cg"):
                divisible = "a fit without events" if has_events else "--solver cg"
                console.warn(f"Only {divisible} divides its work, so each process did all of it.")
            delivery.deliver(fitted)
    return console.status_of(fitted)


def check(args: Namespace, options: Options, clock: Clock) -> int:
    """Show how a file is read, and how it would be fitted."""
    is_left_to_data = library.is_left_to_data(options, None, clock)
    roster = library.read(args.file, args, options, clock, is_left_to_data)
    console.say(library.describe_data(roster, options))
    console.say(library.describe_plan(roster, options, clock))
    return console.DONE


def demo(args: Namespace, options: Options, clock: Clock) -> int:
    """Fit a model to simulated data, and say how near it comes to the truth."""
    persistence = args.persistence or USUAL_PERSISTENCE
    options = _with_persistence(options, persistence)
    names = [outputs.DEMO, *outputs.result_names(args, options.reading, is_left_to_data=False)]
    with _delivering(args, clock, names, []) as delivery:
        truth = jaxvam.simulate(persistence, seed=options.run.seed)
        delivery.extra_tables[outputs.DEMO] = truth.data
        roster = library.read(truth.data, args, options, clock)
        roster = dataclasses.replace(
            roster, origin=dataclasses.replace(roster.origin, name="simulated")
        )
        library.load_jax(clock)
        with compilation_cache(not args.no_cache):
            fitted = library.fit_model(
                roster, args, options, clock, delivery.deliver_before_sampling
            )
            delivery.deliver(fitted)
    effects = truth.teacher_effects.merge(fitted.teacher_effects).query("years_since == 0")
    console.say(
        "\nThe data is simulated. Estimated and true current-year effects have a correlation of "
        f"{effects['estimate'].corr(effects['effect']):.2f}.",
        is_only_copy=False,
    )
    return console.status_of(fitted)


def compare(args: Namespace, options: Options, clock: Clock) -> int:
    """Fit several persistence models to one file, and compare them."""
    models = _models_to_compare(args, options, clock)
    settings_name = settings.free_name(args.out or "", "comparison.settings")
    with contextlib.ExitStack() as stack:
        folder = None
        if args.out is not None:
            names = [*COMPARISON_FILES, settings_name]
            folder = stack.enter_context(OutFolder(args.out, names, [args.file, args.links]))
        roster = library.read(args.file, args, options, clock)
        for warning in roster.warnings:
            console.warn(warning)
        library.load_jax(clock)
        stack.enter_context(compilation_cache(not args.no_cache))
        fits = []
        for name, model_options in models.items():
            fits.append(library.fit_model(roster, args, model_options, clock))
            for text in fits[-1].warnings[len(roster.warnings) :]:
                console.warn(f"{name}: {text}")
        warnings.simplefilter("always", FitWarning)  # no summary has the comparison's warnings
        drawing = {"bootstrap": args.bootstrap, "seed": options.run.seed, "progress": args.progress}
        comparison = jaxvam.compare(*fits, **(drawing if args.bootstrap else {}))
        try:
            if folder is not None:
                tables = [
                    comparison.table.reset_index(names="model"),
                    comparison.correlations.reset_index(names="model"),
                    comparison.tests,
                ]
                with folder.staging() as staged:
                    outputs.write_tables(dict(zip(COMPARISON_FILES, tables, strict=True)), staged)
                    settings.write(args, staged / settings_name)
        finally:
            console.say(comparison, is_only_copy=folder is None or not folder.written)
        if folder is not None:
            folder.announce()
    return console.status_of(*fits)


def _models_to_compare(args: Namespace, options: Options, clock: Clock) -> dict[str, Options]:
    """Return the options of each model by its name, and refuse a comparison that cannot be made."""
    # A comparison shows no interval, so it takes the cheapest.
    options = options._replace(run=dataclasses.replace(options.run, intervals="plug-in"))
    models = {name: _with_persistence(options, name) for name in args.persistence or PAPER_MODELS}
    if len(models) < 2:
        raise DataError(
            "compare needs two or more models, as in --persistence GP VP.", code="bad-option"
        )
    for model_options in models.values():
        library.is_left_to_data(model_options, None, clock)
    options.reading.require_scores("A comparison of persistence models")
    if require_count("bootstrap", args.bootstrap or 0, 0):
        options.reading.refuse_with_events("bootstrap=")
    return models


def _with_persistence(options: Options, persistence: str) -> Options:
    return options._replace(model=dataclasses.replace(options.model, persistence=persistence))


@contextlib.contextmanager
def _delivering(
    args: Namespace, clock: Clock, names: list[str], inputs: list[str | None]
) -> Iterator[Delivery]:
    """Open any `--out` folder for the results called `names`, and yield the way to deliver them."""
    if args.out is None:
        yield Delivery(args, clock)
        return
    settings_name = settings.free_name(args.out, "settings")
    # summary.json is last, so that whoever sees a new one finds the rest in place.
    names = [*names, settings_name, outputs.SAVED, outputs.SUMMARY]
    outdated = outputs.earlier_files(Path(args.out).expanduser()) + names
    with OutFolder(args.out, names, inputs, outdated) as folder:
        yield Delivery(args, clock, folder, settings_name)

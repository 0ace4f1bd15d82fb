"""The commands that fit. They take the two steps of `jaxvam.fit`: `read_input`, then `fit_roster`.

JAX is imported between the two, so that refused input never waits for it.
"""

import contextlib
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

import jaxvam
from jaxvam.api.functions import read_input
from jaxvam.cli import console, outputs
from jaxvam.cli.arguments import given
from jaxvam.cli.cache import compilation_cache
from jaxvam.cli.clock import Clock
from jaxvam.cli.delivery import Delivery
from jaxvam.cli.flags import PAPER_MODELS, flag_of
from jaxvam.engine import peers
from jaxvam.errors import DataError, FitWarning, no_effect
from jaxvam.families.choice import is_left_to_data, settle
from jaxvam.families.suitability import spacing_warnings
from jaxvam.options.fitting import USUAL_PERSISTENCE, require_count
from jaxvam.options.request import Options
from jaxvam.roster.describe import describe

COMPARISON_FILES = ("comparison.csv", "comparison_correlations.csv", "comparison_tests.csv")


def fit(args: Namespace, options: Options, clock: Clock) -> int:
    """Fit a model to a file, print the summary, and write the results."""
    peers.agree(
        **{"--standard-errors": args.standard_errors, "--num-processes": args.num_processes}
    )
    if not peers.is_first():
        args.out = None
        args.progress = False
    fitted = _fit_and_deliver(args, options, clock)
    is_divided = fitted.solver == "cg" and not options.reading.event
    if peers.are_together() and peers.is_first() and not is_divided:
        console.warn("Each process did all the work. Only --solver cg, without events, divides it.")
    return console.status_of(fitted)


def demo(args: Namespace, options: Options, clock: Clock) -> int:
    """Fit a model to simulated data, and say how near it comes to the truth."""
    persistence = args.persistence or USUAL_PERSISTENCE
    options = options._replace(model=replace(options.model, persistence=persistence))
    truth = jaxvam.simulate(persistence, seed=options.run.seed)
    fitted = _fit_and_deliver(args, options, clock, truth.data)
    effects = truth.teacher_effects.merge(fitted.teacher_effects).query("years_since == 0")
    console.say(
        "\nThe data is simulated. Estimated and true current-year effects have a correlation of "
        f"{effects['estimate'].corr(effects['effect']):.2f}.",
        is_only_copy=False,
    )
    return console.status_of(fitted)


def check(args: Namespace, options: Options, clock: Clock) -> int:
    """Show how a file is read, and how it would be fitted."""
    try:
        roster = read_input(args.file, args.links, options)
    except DataError as refusal:
        if refusal.survey:
            console.say(refusal.survey)
        raise
    roster, model = settle(roster, options.model, options.run)
    all_warnings = roster.warnings + spacing_warnings(roster, model)
    console.say(describe(replace(roster, warnings=all_warnings)))
    with clock.importing():
        from jaxvam.api.preparation import foresee
        from jaxvam.results.summary import paragraph
    plan, solver = foresee(roster, model, options.run)
    lines = [paragraph(text, f"  {name:<17}") for name, text in plan.describe().items()]
    console.say("\n".join(["", "Plan", *lines, "", "Solver", paragraph(solver, "  ")]))
    return console.DONE


def compare(args: Namespace, options: Options, clock: Clock) -> int:
    """Fit several persistence models to one file, and compare them."""
    reading = options.reading
    run = replace(options.run, intervals="plug-in")  # a comparison shows no interval
    names = dict.fromkeys(args.persistence or PAPER_MODELS)
    models = [replace(options.model, persistence=name) for name in names]
    if len(models) < 2:
        raise DataError(
            "compare needs two or more models, as in --persistence GP VP.", code="bad-option"
        )
    for model in models:
        is_left_to_data(model, reading)  # it refuses a model that does not suit the other options
    reading.require_scores("A comparison of persistence models")
    if require_count("bootstrap", args.bootstrap or 0, 0):
        reading.refuse_with_events("bootstrap=")
    with outputs.open_folder(args, COMPARISON_FILES, "comparison.settings") as folder:
        roster = read_input(args.file, args.links, Options(reading, models[0], run), args.progress)
        for warning in roster.warnings:
            console.warn(warning)
        with _loading_jax(args, clock) as fit_roster:
            fits = []
            for model in models:
                settled = settle(roster, model, run)
                fitted = fit_roster(*settled, run, None, None, args.progress, clock.owns_process)
                fits.append(fitted)
                for text in fitted.warnings[len(roster.warnings) :]:
                    console.warn(f"{model.persistence}: {text}")
            warnings.simplefilter("always", FitWarning)  # no summary has the comparison's warnings
            drawing = {"bootstrap": args.bootstrap, "seed": run.seed, "progress": args.progress}
            comparison = jaxvam.compare(*fits, **(drawing if args.bootstrap else {}))
        console.say(comparison, is_only_copy=folder is None)
        if folder is not None:
            table = comparison.table.reset_index(names="model")
            correlations = comparison.correlations.reset_index(names="model")
            tables = zip(COMPARISON_FILES, (table, correlations, comparison.tests), strict=True)
            with folder.staging() as staged:
                outputs.write_tables(dict(tables), staged)
    return console.status_of(*fits)


def _fit_and_deliver(
    args: Namespace, options: Options, clock: Clock, simulated: pd.DataFrame | None = None
) -> "jaxvam.Fit":
    """Fit the file, or else the demo's `simulated` data, and print and write the results."""
    if peers.is_first() and (args.out is None or args.no_report):
        idle = ["min_students", "title", "names"]
        if args.out is None:
            idle += ["cuts", "weights", "min_effect", "no_report"]
        for keyword in given(args, *idle):
            console.warn(no_effect(flag_of(keyword), "this run writes no report"))
    links, start, checkpoint = map(vars(args).get, ("links", "start", "checkpoint"))
    extra_tables = {} if simulated is None else {outputs.DEMO: simulated}
    names = [*extra_tables, *outputs.possible_files(options.reading)]
    with outputs.open_folder(args, names, "settings") as folder:
        data = args.file if simulated is None else simulated
        roster = read_input(data, links, options, args.progress, checkpoint)
        if simulated is not None:
            roster = replace(roster, origin=replace(roster.origin, name="simulated"))
        roster, model = settle(roster, options.model, options.run)
        delivery = Delivery(args, clock, folder, extra_tables)
        delivery.check_names(roster)
        delivery.check_weights(roster)
        clock.charge("reading")
        with _loading_jax(args, clock) as fit_roster:
            running = (start, checkpoint, args.progress, clock.owns_process)
            fitted = fit_roster(roster, model, options.run, *running, delivery.before_sampling)
            delivery.deliver(fitted)
    return fitted


@contextlib.contextmanager
def _loading_jax(args: Namespace, clock: Clock) -> Iterator[Callable[..., "jaxvam.Fit"]]:
    """Yield `api.pipeline.fit_roster`, with JAX's compiling timed and its cache switched on."""
    with clock.importing():
        from jax import monitoring

        from jaxvam.api.pipeline import fit_roster
    monitoring.register_event_time_span_listener(clock.note_jax_event)
    try:
        with compilation_cache(not args.no_cache):
            yield fit_roster
    finally:
        monitoring.unregister_event_time_span_listener(clock.note_jax_event)

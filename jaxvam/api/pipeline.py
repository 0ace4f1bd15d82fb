"""From a checked roster to a fit: design, engine, search, estimates."""

import os
import platform
import sys
from collections.abc import Callable

import numpy as np

from jaxvam._version import __version__
from jaxvam.annotations import PathLike
from jaxvam.api.fit import Fit, load
from jaxvam.api.head_start import head_start
from jaxvam.api.preparation import checked_design
from jaxvam.engine import peers
from jaxvam.engine.engine import Engine
from jaxvam.engine.exact import exact_engine, sampling_engine
from jaxvam.engine.threads import blas_threads
from jaxvam.errors import DataError
from jaxvam.inference.estimates import conclude
from jaxvam.inference.findings import Doubts
from jaxvam.inference.likelihood import Likelihood
from jaxvam.model.design import Design
from jaxvam.model.parameters import labels_of, name_parameters
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.results.cautions import NO_PAST, NOT_INTEGRATED, cautions, with_tilts
from jaxvam.results.ratings.scales import lasting_warnings
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import Roster
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.loop import search
from jaxvam.search.progress import show_phase
from jaxvam.search.starts import moment_start
from jaxvam.search.warm_start import warm_start
from jaxvam.storage.checkpoints import Checkpoint


def fit_roster(
    roster: Roster,
    model: ModelOptions,
    run: RunOptions,
    start: Fit | PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    is_only_fit: bool = False,
    before_sampling: Callable[[Fit], None] | None = None,
) -> Fit:
    """Fit a settled model to a roster.

    Args:
        roster: the checked input.
        model: the model, as `families.choice.settle` leaves it.
        run: how to find the maximum and the intervals.
        start, checkpoint, progress: as in `jaxvam.fit`.
        is_only_fit: whether no later fit in this process could reuse what is compiled.
        before_sampling: if chains are to run, this is first given the fit with plug-in intervals.
    """
    with show_phase("laying out the model", progress):
        design = checked_design(roster, model, run)
    scales = Scales(design)
    first = None if start is None else start_from(start, roster, design)
    is_fresh = first is None and not (checkpoint and os.path.exists(os.path.expanduser(checkpoint)))
    with blas_threads(), head_start(roster, model, run, design, scales, is_fresh) as from_sample:
        with show_phase("pairing the teachers", progress):
            engine = Engine(design, run, is_only_fit=is_only_fit)
        # This is made first, so that data too large to sample is refused before the search.
        sampler = sampling_engine(engine) if engine.plan.intervals == "integrated" else None
        stored = None if checkpoint is None else Checkpoint(checkpoint, roster, model, engine)
        resumed = [] if stored is None else stored.read()
        peers.agree(start=first if first is None else first.astype(np.float32), checkpoint=resumed)
        with show_phase("compiling and finding a start", progress):
            engine.compile_iteration()
            first = from_sample() if is_fresh else first
        save = None if stored is None else stored.write
        outcome = search(engine, scales, first, resumed, save, progress)
        with show_phase("checking the maximum", progress):
            estimates, doubts = conclude(outcome.engine, scales, outcome)
        engine = outcome.engine.whole()
        del outcome  # in a state, its E-steps and solves are large
        record = FitRecord(roster, model, run, estimates, [], _versions(), engine.plan)
        resting = engine.resting_at(estimates.given) if design.events else engine
        fit = _with_warnings(record, resting, doubts, progress)
        # A fit that failed has a warning, which no interval would mend.
        if engine.plan.intervals == "where needed" and _is_sound(record, doubts):
            sampler = exact_engine(engine) if record.posterior.has_uncertain_variance else None
        elif sampler is not None and before_sampling is not None:
            before_sampling(fit)
        if sampler is None:
            return fit
        from jaxvam.inference.integration.sample import integrate  # slow to load

        sampler = sampler.resting_at(estimates.given)
        integrated = integrate(sampler, scales, estimates.theta, progress)
        record = FitRecord(roster, model, run, estimates, [], _versions(), engine.plan, integrated)
        fit = _with_warnings(record, resting, doubts, progress)
    if integrated is None:
        record.warnings.append(NOT_INTEGRATED)
    return fit


def _is_sound(record: FitRecord, doubts: Doubts) -> bool:
    """Tell whether the fit converged, and did not collapse to a singular residual covariance."""
    return record.estimates.converged and doubts.collapse is None


def _with_warnings(record: FitRecord, engine: Engine, doubts: Doubts, progress: bool | None) -> Fit:
    """Give the record its engine and all the warnings that it is due, and return it as a fit."""
    roster, model = record.roster, record.model
    record.units = engine.design.units
    record.progress = progress
    record.posterior.engine = engine
    record.warnings += [*roster.warnings, *cautions(record, doubts)]
    if model.lasting:
        record.warnings += lasting_warnings(roster)
        if not record.rates_baseline and record.baseline.contains(roster.teachers).all():
            record.warnings.append(NO_PAST)
    fit = Fit(record)
    # The paper's own model may be fitted for its variances alone; it warns when it is to rate.
    is_rated = not roster.is_papers or model.lasting or roster.schools or roster.traits
    if _is_sound(record, doubts) and len(roster.scores) and is_rated:
        record.warnings = with_tilts(record, fit.new_tilts)
    return fit


def likelihood_of(
    roster: Roster, model: ModelOptions, run: RunOptions, parameters: str, profile: bool
) -> Likelihood:
    """Return the functions of `jaxvam.likelihood`, with a search's start as their own point."""
    design = checked_design(roster, model, run)
    labels = labels_of(design.structure, roster.tests, roster.options.slopes)
    variance_names = [parameter.name for parameter in name_parameters(design.structure, labels)]
    point = (design.beta_offset, moment_start(design, Scales(design)))
    engine = Engine(design, run)
    return Likelihood(engine, (roster.fixed.names, variance_names), point, parameters, profile)


def start_from(start: Fit | PathLike, roster: Roster, design: Design) -> np.ndarray:
    """Return this design's variance parameters that come nearest to an earlier fit's estimates."""
    if not isinstance(start, Fit | str | os.PathLike):
        raise DataError(
            f"start= takes a fit or the path of a saved one, not a {type(start).__name__}.",
            code="bad-option",
        )
    earlier = (start if isinstance(start, Fit) else load(start))._record
    if earlier.roster.is_lagged != roster.is_lagged:
        raise DataError(
            "Only one of start= and this fit has prior=, and the lagged model's variances are not "
            "the joint one's. Leave start= out.",
            code="other-fit",
        )
    return warm_start(earlier.structure, earlier.estimates.theta, design, Scales(design))


def _versions() -> dict[str, str]:
    """Return the versions of jaxvam, of Python, and of the libraries that the fit has loaded."""
    libraries = ("jax", "jaxlib", "numpy", "pandas", "scipy", "formulaic", "sksparse", "blackjax")
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in libraries}
    versions = {"jaxvam": __version__, "python": platform.python_version()}
    return versions | {name: version for name, version in loaded.items() if version}

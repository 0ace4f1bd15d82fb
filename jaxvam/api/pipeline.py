"""From a checked roster to a fit: design, engine, search, estimates."""

import os
import platform
import sys
from collections.abc import Callable

import numpy as np

from jaxvam._version import __version__
from jaxvam.annotations import PathLike
from jaxvam.api.agreement import require_same_request
from jaxvam.api.fit import Fit, load
from jaxvam.api.head_start import head_start
from jaxvam.engine import duration, peers
from jaxvam.engine.compilation import choose_effort
from jaxvam.engine.devices import find_devices
from jaxvam.engine.engine import Engine
from jaxvam.engine.exact import exact_engine, sampling_engine
from jaxvam.engine.memory import gigabytes, predicted_peak, refuse_oversized_roster
from jaxvam.engine.survey import survey
from jaxvam.engine.threads import blas_threads
from jaxvam.errors import DataError
from jaxvam.inference.estimates import conclude
from jaxvam.inference.findings import Doubts
from jaxvam.inference.likelihood import Likelihood
from jaxvam.model.design import LARGEST_SPREAD, Design, build_design
from jaxvam.model.labels import Labels
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.plan import Plan
from jaxvam.results.cautions import NO_PAST, NOT_INTEGRATED, cautions
from jaxvam.results.ratings.scales import lasting_warnings
from jaxvam.results.record import Record
from jaxvam.roster.roster import Roster
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.loop import search
from jaxvam.search.progress import stage
from jaxvam.search.starts import moment_start
from jaxvam.search.warm_start import warm_start
from jaxvam.storage.checkpoints import Checkpoint

MOST_PARAMETERS = 2000


def _design(roster: Roster, model: ModelOptions, run: RunOptions) -> Design:
    require_same_request(roster, model, run)
    find_devices(run.device)
    units = build_units(roster, model)
    count, n_spare = int(np.sum(~units.structure.absent)), _count_spare(roster)
    if count > min(MOST_PARAMETERS, n_spare):
        cause = f"the limit is {MOST_PARAMETERS:,}"
        if count > n_spare:
            cause = f"the data has only {n_spare:,} scores beyond the fixed effects"
        simpler = "persistence='CP'" if roster.lagged is None else "across_subjects='independent'"
        raise DataError(
            f"This model has {count:,} variance parameters over {len(roster.years)} years, and "
            f"{cause}. Use a simpler one, such as {simpler} with residual='diagonal'.",
            code="unsuitable-model",
        )
    n_covariates = round(roster.x.rest.nnz / max(1, len(roster.y)))
    refuse_oversized_roster(len(units.records), units.records.grid.shape[1], n_covariates)
    design = build_design(roster, units)
    spread = np.abs(design.y).max() if len(design.y) else 1.0
    if not 1 / LARGEST_SPREAD < spread < LARGEST_SPREAD:
        raise DataError(
            f"The scores vary by {spread:.3g}, which is too extreme. Rescale them.",
            code="bad-scores",
        )
    return design


def _count_spare(roster: Roster) -> int:
    return (
        len(roster.y) + (len(roster.events.is_yes) if roster.events else 0) - len(roster.term_names)
    )


def foresee(roster: Roster, model: ModelOptions, run: RunOptions) -> tuple[Plan, str]:
    """The plan, and in words the solver that would carry it out here."""
    design = _design(roster, model, run)
    pairs, plan, choice, (device, *_) = survey(design, run)
    memory, time = f"{gigabytes(choice.cost.memory)} of the GPU's memory", ""
    if device.platform == "cpu":
        peak = predicted_peak(choice.cost.memory, choose_effort(design, run, choice, True))
        memory = f"{gigabytes(peak)} of memory in all, at its peak"
        n_scores, is_lagged = len(roster.all_scores.y), roster.lagged is not None
        seconds = duration.predicted_seconds(design, choice, n_scores, is_lagged)
        time = (
            f" On two cores, the fit and its report would take roughly {duration.in_words(seconds)}"
        )
        time += ", and sampling longer." if plan.intervals == "integrated" else "."
    return plan, (
        f"{model.label} has {pairs.n_effects:,} effects. It would use the {choice.name} solver, "
        f"with about {memory}.{time}"
    )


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
    """`before_sampling` is given the fit with plug-in intervals, if chains are then to run."""
    with stage("laying out the model", progress):
        design = _design(roster, model, run)
    scales = Scales(design)
    first = None if start is None else _start_from(start, roster, design, scales)
    is_fresh = first is None and not (checkpoint and os.path.exists(os.path.expanduser(checkpoint)))
    with blas_threads(), head_start(roster, model, run, design, scales, is_fresh) as from_sample:
        with stage("pairing the teachers", progress):
            engine = Engine(design, run, is_only_fit=is_only_fit)
        sampled = sampling_engine(engine) if engine.plan.intervals == "integrated" else None
        climbs, save = [], None
        if checkpoint is not None:
            resumable = Checkpoint(checkpoint, roster, model, engine)
            climbs, save = resumable.read(), resumable.write
        peers.agree(start=first if first is None else first.astype(np.float32), checkpoint=climbs)
        with stage("compiling and finding a start", progress):
            engine.compile_iteration()
            first = from_sample() if is_fresh else first
        outcome = search(engine, scales, first, climbs, save, progress)
        engine = outcome.engine
        with stage("checking the maximum", progress):
            estimates, doubts = conclude(engine, scales, outcome)
        record = Record(roster, model, run, estimates, [], _versions(), engine.plan)
        resting = engine.resting_at(estimates.given) if design.events else engine
        fit = _finished(record, resting, doubts, progress)
        # A fit that failed has a warning, which no interval would mend.
        if engine.plan.intervals == "where needed" and _is_sound(record, doubts):
            sampled = exact_engine(engine) if record.posterior.has_uncertain_variance else None
        elif sampled is not None and before_sampling is not None:
            before_sampling(fit)
        if sampled is None:
            return fit
        from jaxvam.inference.integration.sample import integrate

        sampled = sampled.holding(estimates.beta, estimates.beta_cov)
        integrated = integrate(sampled, scales, estimates.theta, progress)
        record = Record(roster, model, run, estimates, [], _versions(), engine.plan, integrated)
        fit = _finished(record, resting, doubts, progress)
    record.warnings += [NOT_INTEGRATED] * (integrated is None)
    return fit


def _is_sound(record: Record, doubts: Doubts) -> bool:
    return record.estimates.converged and doubts.collapse is None


def _finished(record: Record, engine: Engine, doubts: Doubts, progress: bool | None) -> Fit:
    """With its warnings."""
    roster, model = record.roster, record.model
    record.units, record.progress = engine.design.units, progress
    record.posterior.engine = engine
    record.warnings += [*roster.warnings, *cautions(record, doubts)]
    if model.lasting:
        has_no_past = not record.rates_baseline and record.baseline.of(roster.teachers).all()
        record.warnings += lasting_warnings(roster) + [NO_PAST] * bool(has_no_past)
    fit = Fit(record)
    # The paper's own model may be fitted for its variances alone; it warns when it is to rate.
    is_rated = not roster.is_papers or model.lasting or roster.schools or roster.traits
    if _is_sound(record, doubts) and len(roster.y) and is_rated:
        record.warnings += fit._results.new_tilts
    return fit


def likelihood_of(
    roster: Roster, model: ModelOptions, run: RunOptions, parameters: str, profile: bool
) -> Likelihood:
    design = _design(roster, model, run)
    labels = Labels.of(design.structure, roster).parameters
    names = (roster.fixed_names, [parameter.name for parameter in labels])
    point = (design.beta_offset, moment_start(design, Scales(design)))
    return Likelihood(Engine(design, run), names, point, parameters, profile)


def _start_from(
    start: Fit | PathLike, roster: Roster, design: Design, scales: Scales
) -> np.ndarray:
    if not isinstance(start, Fit | str | os.PathLike):
        raise DataError(
            f"start= takes a fit or the path of a saved one, not a {type(start).__name__}.",
            code="bad-option",
        )
    earlier = (start if isinstance(start, Fit) else load(start))._record
    if (earlier.roster.lagged is None) != (roster.lagged is None):
        raise DataError(
            "Only one of start= and this fit has prior=, and the lagged model's variances are not "
            "the joint one's. Leave start= out.",
            code="other-fit",
        )
    return warm_start(earlier.structure, earlier.estimates.theta, design, scales)


def _versions() -> dict[str, str]:
    used = ("jax", "jaxlib", "numpy", "pandas", "scipy", "formulaic", "sksparse", "blackjax")
    found = {name: getattr(sys.modules.get(name), "__version__", None) for name in used}
    ours = {"jaxvam": __version__, "python": platform.python_version()}
    return ours | {name: version for name, version in found.items() if version}

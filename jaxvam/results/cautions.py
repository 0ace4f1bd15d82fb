"""The warnings that a finished fit deserves: of its convergence, and of what the data leaves open.

The search and the inference only record their `Doubts`. Here each is put into words, with a remedy.
A *measure* is a subject in one grade or year, which is a row of the residual covariance. A
*collapse* is a search that ends where that covariance is singular.
"""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxvam.errors import Message
from jaxvam.families.suitability import spacing_warnings
from jaxvam.inference.findings import Collapse, Doubts
from jaxvam.model.blocks import lag_between
from jaxvam.model.parameters import free_spans
from jaxvam.model.persistence.base import Persistence
from jaxvam.model.residual.base import Residual
from jaxvam.options.overruling import DOUBTS, needless, overruled, withholding_ratings
from jaxvam.results.events import is_number
from jaxvam.results.labels import measure_name
from jaxvam.results.ratings.spoilt import find_unfairness
from jaxvam.results.record import FitRecord
from jaxvam.search.collapse import has_run_away
from jaxvam.solvers.cg.accuracy import accuracy_warnings
from jaxvam.tables.table import count_of

MOST_NAMES = 12
SHORTFALL_THAT_MATTERS = 0.1  # of the log-likelihood; a parameter may be half an error off
POOR_TAIL_ERROR = 0.012  # half the chance that lies beyond an interval's limit
NO_PAST = Message(
    "no-past",
    "No class has earlier scores, so no teacher is rated or forecast, and the lasting part is that "
    "of the classes' levels. Add the earlier grade's scores; or, if the formula holds an earlier "
    "score or classes were drawn at random, give baseline='teacher'.",
)
NOT_INTEGRATED = Message(
    "not-integrated",
    "The variances could not be sampled, so the intervals are plug-in ones, and may be too narrow. "
    "See to any other warning first, or use a simpler model.",
)
NOT_A_MAXIMUM = Message(
    "not-a-maximum",
    "The information matrix is not positive definite here, so the estimates are not confirmed as "
    "a maximum. Fit again with method='accelerated' and n_starts=5, or a simpler model.",
)
POOR_SAMPLE = Message(
    "poor-sample",
    "The integrated intervals rest on a poor sample of the variances: its chains disagree, so some "
    "limits may be off. Compare them with those of another seed=, or use a simpler model.",
)
STALLED = Message(
    "stalled",
    "The fit did not converge: no step raises the likelihood further, yet this is not a maximum. "
    "The model may have too many parameters for the data. Try a simpler persistence or residual "
    "model.",
)
MANY_MAXIMA = Message(
    "several-maxima",
    "The likelihood has so many maxima that a higher one may have been missed. Try a larger "
    "n_starts, or a simpler model.",
)
# Why a model of events has no maximum, by their kind and by whose variance grows without bound.
DECIDED_EVENTS = {
    ("outcome", "record"): "the scores tell the outcome almost without fail. It may be a cut of "
    "one of them: use an outcome that is measured apart, or score=None",
    ("outcome", "unit"): "nearly every teacher's students have all yes or all no. The outcome "
    "may be the teacher's or the school's, and not the student's: check its column",
    ("number", "record"): "the outcome follows exactly from the scores. It may be a copy or an "
    "average of them: use an outcome that is measured apart, or score=None",
    ("number", "unit"): "the effects fit the outcome exactly. It may be an average of a class or a "
    "school, and not the student's own: check its column",
    ("attendance", "record"): "nearly every student takes all tests or none. Leave out those who "
    "are never to be tested, with where=",
    ("attendance", "unit"): "nearly every class takes a test whole or not at all. Leave out the "
    "classes that were not to be tested, with where=",
}
# The words for each `Collapse.cause`. In "thin" and "apart", one measure or the overlap of several
# has so few scores that the model fits them exactly; in "fitted", it does so with many scores.
SINGULAR_RESIDUALS = {
    "errors": "The measurement errors of {measures} account for all that the model leaves of their "
    "scores, or more. Check error= or reliability=, which seem to overstate them.",
    "copied": "The scores of {measures} follow exactly from one another: one may be a copy. Check "
    "them, or leave one out.",
    "fitted": "The effects fit the scores of {measures} exactly: they may be averages of classes, "
    "and not students' own. Check them.",
    "thin": "There are only {fewest} in {thinnest}, which the model can fit exactly. "
    "Leave them out with where=, or use a simpler model.",
    "apart": "Only {n_shared:,} students have scores in all of {measures}, which the model can fit "
    "exactly. Use one with fewer parameters, such as {simpler}.",
}

Chosen = Bool[np.ndarray, " parameters"]


def cautions(record: FitRecord, doubts: Doubts) -> list[Message]:
    """Return all warnings on a fit's estimates, in the order in which the user should see them."""
    accept = record.roster.options.accept
    warnings = [
        *spacing_warnings(record.roster, record.model),
        *(
            withholding_ratings(warning, accept) if _always_withholds(warning) else warning
            for warning in _on_convergence(record, doubts)
        ),
        *accuracy_warnings(record.estimates.monte_carlo_error, record.run.probes),
        *_on_unidentified(record),
        *_on_other_maxima(record, doubts),
    ]
    if record.integrated is not None and record.integrated.tail_error > POOR_TAIL_ERROR:
        warnings.append(POOR_SAMPLE)
    if "unfair-ratings" in accept and (unfairness := find_unfairness(record)):
        warnings.append(overruled(unfairness))
    return warnings + needless(accept, DOUBTS, warnings + record.roster.warnings)


def _always_withholds(warning: Message) -> bool:
    return warning.code in DOUBTS and warning.code != "large-errors"


def with_tilts(record: FitRecord, tilts: list[Message]) -> list[Message]:
    """Return the record's warnings with these of tilted ratings.

    Errors that seem overstated stop the ratings only if they have tilted them. A reliability that
    is a little too low for one grade does no harm.
    """
    accept = record.roster.options.accept
    return [
        withholding_ratings(told, accept) if tilts and told.code == "large-errors" else told
        for told in record.warnings
    ] + tilts


def _parameter_names(record: FitRecord, is_chosen: Chosen) -> str:
    names = [parameter.name for parameter in itertools.compress(record.parameters, is_chosen)]
    more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
    return "; ".join(names[:MOST_NAMES]) + more


def _measure_names(record: FitRecord, measures: list[int]) -> str:
    tests, timetable = record.roster.tests, record.structure.timetable
    names = (measure_name(tests, timetable.subjects[m], timetable.stages[m]) for m in measures)
    return " and ".join(names)


def em_shortfall(gain: float) -> Message:
    """Say that plain EM stopped this far below the maximum log-likelihood."""
    return Message(
        "em-short",
        f"Plain EM met its stopping rule about {gain:.2g} below the maximum log-likelihood. "
        "method='accelerated' reaches it.",
    )


def _on_convergence(record: FitRecord, doubts: Doubts) -> Iterator[Message]:
    """Yield the chief reason why the search did not end at a maximum, and any numerical fault."""
    estimates, run = record.estimates, record.run
    if doubts.collapse is not None:
        opening = "The" if estimates.converged else "The fit did not converge, since the"
        cause = _why_singular(record, doubts.collapse)
        yield Message("singular-residual", f"{opening} residual covariance is singular. {cause}")
    elif whose := has_run_away(record.structure, estimates.theta):
        kind = "number" if is_number(record) else str(record.roster.options.event)
        cause = DECIDED_EVENTS[kind, whose]
        text = f"The fit did not converge, and has no maximum, since {cause}."
        yield Message("decided-events", text)
    elif doubts.stalled:
        yield STALLED
    elif not estimates.converged and len(estimates.history) >= run.max_iter:
        yield Message(
            "out-of-steps",
            f"The fit did not converge in max_iter={run.max_iter} E-steps, so the estimates are "
            "not final. Raise max_iter, or go on from this fit with start=.",
        )
    elif run.method == "em" and estimates.remaining_gain > SHORTFALL_THAT_MATTERS:
        yield em_shortfall(estimates.remaining_gain)
    if doubts.overstated and doubts.collapse is None:
        measures = _measure_names(record, doubts.overstated)
        yield Message("large-errors", SINGULAR_RESIDUALS["errors"].format(measures=measures))
    if doubts.worst_solve_error > 1:
        yield Message(
            "cg-failed",
            "Conjugate gradients did not converge: a residual stayed "
            f"{doubts.worst_solve_error:.3g} times above its tolerance, so the results may be "
            "wrong. Use solver='dense' or solver='cholmod'.",
        )


def _why_singular(record: FitRecord, collapse: Collapse) -> str:
    """Put into words the cause that `inference.estimates` found for a collapse, with a remedy."""
    fewest, thinnest = min(zip(collapse.n_scores, collapse.measures, strict=True))
    return SINGULAR_RESIDUALS[collapse.cause].format(
        measures=_measure_names(record, collapse.measures),
        fewest=count_of(fewest, "score"),
        thinnest=_measure_names(record, [thinnest]),
        n_shared=collapse.n_shared,
        simpler=_simpler_models(record),
    )


def _on_other_maxima(record: FitRecord, doubts: Doubts) -> Iterator[Message]:
    """Yield a warning for each sign that other estimates fit as well as these, or better."""
    if doubts.unbounded.any():
        yield Message(
            "unbounded-persistence",
            f"The data cannot bound {_parameter_names(record, doubts.unbounded)}: the current "
            "effect that it multiplies is estimated near zero, so any large value, of either sign, "
            "fits about as well. Do not read it as persistence. Try persistence='CP' or 'ZP'.",
        )
    if doubts.collapse is None and doubts.collapse_elsewhere is not None:
        yield Message(
            "singular-residual",
            "This is the highest regular maximum, but the likelihood is higher still where the "
            f"residual covariance is singular. {_why_singular(record, doubts.collapse_elsewhere)}",
        )
    if doubts.is_unsettled:
        yield MANY_MAXIMA
    elif doubts.apart > 0.01 + 3 * record.estimates.monte_carlo_error.get("loglik", 0):
        yield Message(
            "several-maxima",
            f"The starts ended up to {doubts.apart:.3g} apart in log-likelihood, so there are "
            "several maxima. The highest is reported; a larger n_starts may find a higher.",
        )


def unsplit_parameters(record: FitRecord) -> Chosen:
    """Tell which parameters only divide a later effect between the lasting part and the year's own.

    Under GP the longest lag follows one year alone, so no teacher shows it twice. The sum of the
    two parts is identified, and so these parameters deserve a note and not a warning.
    """
    structure = record.structure
    is_unsplit = np.zeros(structure.n_free, bool)
    if not (record.model.lasting and record.persistence.has_later_effects):
        return is_unsplit
    times = tuple(record.roster.tests.times.tolist())
    pairs = itertools.combinations(range(structure.has_baseline, len(times)), 2)
    n_years_by_lag = Counter(lag_between(times, *pair) for pair in pairs)
    for term in structure.terms:
        if term.title in ("teacher", "lasting"):
            is_once = np.array([n_years_by_lag[row.lag] == 1 for row in term.rows])
            are_once = np.outer(is_once, is_once)[np.tril_indices(len(is_once))]
            is_unsplit[free_spans(structure)[term.factor]] = are_once
    return is_unsplit & record.estimates.confounded


def _simpler_models(record: FitRecord) -> str:
    """Return a phrase that names persistence and residual models with fewer parameters."""
    models: dict[str, Persistence | Residual] = {
        "persistence": record.persistence,
        "residual": record.structure.residual,
    }
    return ", or ".join(
        f"{option}={' or '.join(map(repr, model.simpler))}"
        for option, model in models.items()
        if model.simpler
    )


def _are_current_variances(record: FitRecord) -> Chosen:
    """Tell which parameters are variances of current effects that later ones may stand in for."""
    is_chosen = np.zeros(record.structure.n_free, bool)
    for term in record.structure.terms if record.persistence.has_later_effects else ():
        if term.title == "teacher":
            is_chosen[free_spans(record.structure)[term.factor].start] = True
    return is_chosen


def _on_unidentified(record: FitRecord) -> Iterator[Message]:
    """Yield a warning for each set of parameters that the data cannot fix."""
    estimates, stage = record.estimates, record.roster.tests.stage_word
    is_confounded = estimates.confounded & ~unsplit_parameters(record)
    if names := _parameter_names(record, is_confounded):
        warning = Message(
            "not-identified",
            f"The data does not identify {names}. These values, and any effects that rest on them, "
            "are one choice among many that fit equally well. Classes may never mix, no student "
            f"may take both of two tests, or a {stage} may have too few teachers or scores. Leave "
            f"out the {stage}, grouping or slope concerned, or use {_simpler_models(record)}.",
        )
        if np.any(is_confounded & _are_current_variances(record)):
            warning = withholding_ratings(warning, record.roster.options.accept)
        yield warning
    if names := _parameter_names(record, estimates.baseless):
        yield Message(
            "not-identified",
            f"The data does not identify {names}, because the variance that it multiplies is "
            "estimated as zero. For a persistence, try persistence='CP' or 'ZP'; for a drift, "
            "leave lasting= out.",
        )

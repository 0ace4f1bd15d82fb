"""The warnings that a finished fit deserves."""

import itertools
from collections import Counter

import numpy as np
from jaxtyping import Bool

from jaxvam.errors import Message
from jaxvam.families.suitability import spacing_warnings
from jaxvam.inference.findings import Collapse, Doubts
from jaxvam.model.blocks import lag_between
from jaxvam.model.labels import spell
from jaxvam.model.parameters import free_spans
from jaxvam.results.record import Record
from jaxvam.search.collapse import has_run_away
from jaxvam.solvers.cg.accuracy import accuracy_warnings
from jaxvam.tables.table import counted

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


def _names(record: Record, chosen: np.ndarray) -> str:
    names = [p.name for p, is_chosen in zip(record.parameters, chosen, strict=True) if is_chosen]
    more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
    return "; ".join(names[:MOST_NAMES]) + more


def _either(names: tuple[str, ...]) -> str:
    return " or ".join(map(repr, names))


def cautions(record: Record, doubts: Doubts) -> list[Message]:
    found = spacing_warnings(record.roster, record.model) + _convergence(record, doubts)
    found += accuracy_warnings(record.estimates.monte_carlo_error, record.run.probes)
    found += _identification(record)
    if doubts.unbounded.any():
        found.append(
            Message(
                "unbounded-persistence",
                f"The data cannot bound {_names(record, doubts.unbounded)}: the current effect "
                "that it multiplies is estimated near zero, so any large value, of either sign, "
                "fits about as well. Do not read it as persistence. Try persistence='CP' or 'ZP'.",
            )
        )
    return found + _other_maxima(record, doubts) + _poor_sample(record)


def _poor_sample(record: Record) -> list[Message]:
    if record.integrated is None or record.integrated.tail_error <= POOR_TAIL_ERROR:
        return []
    return [
        Message(
            "poor-sample",
            "The integrated intervals rest on a poor sample of the variances: its chains disagree, "
            "so some limits may be off. Compare them with those of another seed=, or use a simpler "
            "model.",
        )
    ]


def _convergence(record: Record, doubts: Doubts) -> list[Message]:
    estimates, found = record.estimates, []
    if doubts.collapse is not None:
        state = "The" if estimates.converged else "The fit did not converge, since the"
        found.append(
            Message(
                "singular-residual",
                f"{state} residual covariance is singular. {_cause(record, doubts.collapse)}",
            )
        )
    elif whose := has_run_away(record.structure, estimates.theta):
        found.append(Message("decided-events", _decided(record, whose)))
    elif doubts.stalled:
        found.append(
            Message(
                "stalled",
                "The fit did not converge: no step raises the likelihood further, yet this is not "
                "a maximum. The model may have too many parameters for the data. Try a simpler "
                "persistence or residual model.",
            )
        )
    elif not estimates.converged and len(estimates.history) >= record.run.max_iter:
        found.append(
            Message(
                "out-of-steps",
                f"The fit did not converge in max_iter={record.run.max_iter} E-steps, so the "
                "estimates are not final. Raise max_iter, or go on from this fit with start=.",
            )
        )
    elif record.run.method == "em" and estimates.remaining_gain > SHORTFALL_THAT_MATTERS:
        found.append(em_shortfall(estimates.remaining_gain))
    if doubts.overstated and doubts.collapse is None:
        found.append(Message("large-errors", _overstated(record, doubts.overstated)))
    if doubts.worst_solve_error > 1:
        found.append(
            Message(
                "cg-failed",
                "Conjugate gradients did not converge: a residual stayed "
                f"{doubts.worst_solve_error:.3g} "
                "times above its tolerance, so the results may be wrong. Use solver='dense' or "
                "solver='cholmod'.",
            )
        )
    return found


def _decided(record: Record, whose: str) -> str:
    cause = {
        ("outcome", "record"): "the scores tell the outcome almost without fail. It may be a cut "
        "of one of them: use an outcome that is measured apart, or score=None",
        ("outcome", "unit"): "nearly every teacher's students have all yes or all no. The "
        "outcome may be the teacher's or the school's, and not the student's: check its column",
        ("attendance", "record"): "nearly every student takes all tests or none. Leave out those "
        "who are never to be tested, with where=",
        ("attendance", "unit"): "nearly every class takes a test whole or not at all. Leave "
        "out the classes that were not to be tested, with where=",
    }[str(record.roster.options.event), whose]
    return f"The fit did not converge, and has no maximum, since {cause}."


def em_shortfall(gain: float) -> Message:
    return Message(
        "em-short",
        f"Plain EM met its stopping rule about {gain:.2g} below the maximum log-likelihood. "
        "method='accelerated' reaches it.",
    )


def _named(record: Record, measures: list[int]) -> tuple[list[str], str]:
    """Each, and all in one phrase."""
    word = record.roster.tests.stage_word
    sides = [record.labels.measures[measure] for measure in measures]
    each = [spell((subject, f"{word} {stage}")) for subject, stage in sides]
    every = each[0]
    if len(each) > 1:
        short = (
            each if record.roster.tests.subjects is not None else [str(stage) for _, stage in sides]
        )
        every = f"{word}s " * (short is not each) + f"{', '.join(short[:-1])} and {short[-1]}"
    return each, every


def _overstated(record: Record, measures: list[int]) -> str:
    return (
        f"The measurement errors of {_named(record, measures)[1]} account for all that the model "
        "leaves of their scores, or more. Check error= or reliability=, which seem to overstate "
        "them."
    )


def _cause(record: Record, collapse: Collapse) -> str:
    each, every = _named(record, collapse.measures)
    if collapse.cause == "errors":
        return _overstated(record, collapse.measures)
    if collapse.cause == "copied":
        return (
            f"The scores of {every} follow exactly from one another: one may be a copy. Check "
            "them, or leave one out."
        )
    if collapse.cause == "fitted":
        return (
            f"The effects fit the scores of {every}{', combined,' * (len(each) > 1)} exactly: they "
            "may be averages of classes, and not students' own. Check them."
        )
    thinnest = int(np.argmin(collapse.n_scores))
    if collapse.cause == "thin":
        return (
            f"There are only {counted(collapse.n_scores[thinnest], 'score')} in {each[thinnest]}, "
            "which the model can fit exactly. Leave them out with where=, or use a simpler model."
        )
    have = "has" if collapse.n_shared == 1 else "have"
    fewer = _either(record.structure.residual.simpler)
    return (
        f"Only {counted(collapse.n_shared, 'student')} {have} scores in all of {every}, "
        f"which the model can fit exactly. Use one with fewer parameters, such as residual={fewer}."
    )


def _other_maxima(record: Record, doubts: Doubts) -> list[Message]:
    estimates, found = record.estimates, []
    if doubts.collapse is None and doubts.collapse_elsewhere is not None:
        found.append(
            Message(
                "singular-residual",
                "This is the highest regular maximum, but the likelihood is higher still where the "
                f"residual covariance is singular. {_cause(record, doubts.collapse_elsewhere)}",
            )
        )
    if doubts.is_unsettled:
        found.append(
            Message(
                "several-maxima",
                "The likelihood has so many maxima that a higher one may have been missed. Try a "
                "larger n_starts, or a simpler model.",
            )
        )
    elif doubts.apart > 0.01 + 3 * estimates.monte_carlo_error.get("loglik", 0):
        found.append(
            Message(
                "several-maxima",
                f"The starts ended up to {doubts.apart:.3g} apart in log-likelihood, so "
                "there are several maxima. The highest is reported; a larger n_starts may find a "
                "higher.",
            )
        )
    return found


def _missing_years(record: Record) -> str:
    if not record.roster.is_papers:
        return ""
    years, together = (
        record.roster.tests.years,
        record.units.records.cross_products(np.ones(len(record.roster.scores.y))),
    )
    if (empty := np.flatnonzero(np.diag(together) == 0)).size:
        return f" Year {years[empty[0]]} has no scores."
    if (apart := np.argwhere(together == 0)).size:
        first, second = years[apart[0]]
        return f" No student has scores in both year {first} and year {second}."
    return ""


def unsplit_parameters(record: Record) -> Bool[np.ndarray, " parameters"]:
    """Those that only divide a later effect between its lasting part and the year's own.

    Under GP the longest lag follows one year alone, so no teacher shows it twice. The sum is known.
    """
    found, times = (
        np.zeros(record.structure.n_free, bool),
        tuple(record.roster.tests.times.tolist()),
    )
    pairs = itertools.combinations(range(record.structure.has_baseline, len(times)), 2)
    counts, spans = (
        Counter(lag_between(times, *pair) for pair in pairs),
        free_spans(record.structure),
    )
    if record.model.lasting and record.persistence.has_later_effects:
        for term in (
            term for term in record.structure.terms if term.title in ("teacher", "lasting")
        ):
            is_once = np.array([counts[row.lag] == 1 for row in term.rows])
            found[spans[term.factor]] = np.outer(is_once, is_once)[np.tril_indices(len(is_once))]
    return found & record.estimates.confounded


def _identification(record: Record) -> list[Message]:
    estimates, found = record.estimates, []
    components = np.array([parameter.component for parameter in record.parameters])
    confounded = estimates.confounded & ~unsplit_parameters(record)
    cause = _missing_years(record) if confounded.any() else ""
    of_residual = np.isin(components, ["residual", "student", "correlation"])
    if (of_effects := confounded & ~of_residual).any():
        word = record.roster.tests.stage_word
        remedy = f"Try leaving out the {word}, grouping or slope concerned"
        if record.persistence.simpler and len(record.roster.tests.years) > 1:
            remedy += f", or persistence={_either(record.persistence.simpler)}"
        found.append(
            Message(
                "not-identified",
                f"The data does not identify {_names(record, of_effects)}.{cause} Classes may "
                f"{'also ' * bool(cause)}never mix, or a {word} may have too few teachers or "
                "scores. These values, and the effects that rest on them, are one choice among "
                f"many that fit equally well. {remedy}.",
            )
        )
    if (of_scores := confounded & of_residual).any():
        found.append(
            Message(
                "not-identified",
                f"The data does not identify {_names(record, of_scores)}, so the value shown is "
                f"arbitrary.{cause} A residual model with fewer parameters, such as "
                f"residual={_either(record.structure.residual.simpler)}, may be identified.",
            )
        )
    is_drift = (components == "drift") & record.model.drifts
    for chosen, remedy in (
        (estimates.baseless & ~is_drift, "Try persistence='CP' or 'ZP'."),
        (estimates.baseless & is_drift, "Nothing is seen to last: leave lasting= out."),
    ):
        if chosen.any():
            found.append(
                Message(
                    "not-identified",
                    f"The data does not identify {_names(record, chosen)}, because the variance "
                    f"that it multiplies is estimated as zero. {remedy}",
                )
            )
    return found

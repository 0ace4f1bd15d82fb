"""Teachers' effects on an outcome or on attendance: on the probit, and in percentage points."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.keys import distinct, numbered
from jaxvam.inference.findings import Sums
from jaxvam.model.event_design import lay_out_events
from jaxvam.model.probit import reach_events
from jaxvam.model.specification import OUTCOME
from jaxvam.model.term_layout import EVENT, Effect
from jaxvam.model.terms import Term
from jaxvam.results.contrasts import Z_95, interval
from jaxvam.results.effects import labelled, link_keys
from jaxvam.results.record import Record
from jaxvam.search.geometry.chart import VANISHED

N_STUDENTS, N_EFFECTS = 200, 2001  # the points at which the chances are worked out
FURTHEST = 8.0  # deviations of the probit

ON_WHAT = {"outcome": "the outcome", "attendance": "taking the test"}


def _numbers(record: Record) -> Int[np.ndarray, " links"]:
    """Each link's effect on the event, among `Effects`; or -1."""
    links, effects = record.roster.teachers, record.effects
    found = np.full(len(links.member), -1)
    for members in (each for each in record.units.members() if each.term.event_subjects):
        linked, unit = members.find(links)
        own, kind = (
            np.isin(links.subject[linked], members.term.event_subjects),
            effects.kind_of(members.term, EVENT),
        )
        found[linked[own]] = effects.number(members.span.start + unit[own], kind)
    return found


def effect_table(record: Record) -> pd.DataFrame:
    """A row for each teacher, year and grade; or if they recur, for each teacher."""
    roster, numbers = record.roster, _numbers(record)
    links, numbers = roster.teachers.take(numbers >= 0), numbers[numbers >= 0]
    when = links.year.astype(np.int64) * len(roster.tests.stages) + links.stage
    row = numbered(
        links.member if record.model.recurring else when * len(links.names) + links.member
    )[1]
    n_rows, order = row.max() + 1, np.lexsort((when, row))
    first = order[np.diff(row[order], prepend=-1) > 0]

    # A teacher is two units if one subject is taught without any score.
    owner, number = np.divmod(distinct(row * len(record.effects) + numbers), len(record.effects))
    weights = np.ones(len(owner)) / (roster.options.event == OUTCOME or np.bincount(owner)[owner])
    sums = sparse.csr_array((weights, (owner, number)), (n_rows, len(record.effects)))
    (found,) = record.posterior.of(Sums(sums), may_probe=False)
    columns = interval(found.estimate, np.sqrt(found.variance))
    to_points = _to_points(record)
    points = {"points": "estimate", "points_lower": "lower", "points_upper": "upper"}
    columns |= {name: to_points(columns[source]) for name, source in points.items()}

    counts = reach_events(record.units.model, record.units.records, links)
    pairs = distinct(links.student[counts] * n_rows + row[counts])
    columns["n_students"] = np.bincount(pairs % n_rows, minlength=n_rows)
    if record.structure.has_scores:
        columns["baseline"] = np.bincount(row, ~record.baseline.contains(links)) == 0
    keys = link_keys(links, first)
    del keys["subject"]
    return labelled(record, "teacher", [keys | columns], ["year", "grade", "unit"])


def in_points(table: pd.DataFrame) -> pd.DataFrame:
    """`effect_table`, laid out as the effects on scores are."""
    width = (table["points_upper"] - table["points_lower"]) / (2 * Z_95)
    return table.assign(
        estimate=table["points"], lower=table["points_lower"], upper=table["points_upper"],
        std_error=width, n_scored=table["n_students"], years_since=0,
        baseline=table.get("baseline", False),
    )  # fmt: skip


def _row(record: Record, term: Term) -> Float[np.ndarray, " columns"]:
    return term.factor.of(record.estimates.theta)[term.rows.index(EVENT)]


def _to_points(record: Record) -> Callable[[np.ndarray], np.ndarray]:
    """What an effect adds to the share of yeses, among all students with their other teachers."""
    from scipy.special import ndtr

    events, units = record.roster.events, record.units
    assert events is not None
    no_links = sparse.csr_array((len(units.records), 0))
    _, _, contacts, weights = lay_out_events(units, no_links)
    of_terms = [
        np.sum(_row(record, t) ** 2) if t.event_subjects else 0 for t in units.structure.terms
    ]
    variances = np.array(of_terms)[units.term[contacts.indices]]
    others = max(0.0, variances @ (weights**2).sum(1) / len(events.is_yes) - variances.mean())
    deviation = np.sqrt(1 + record.structure.student_variance(record.estimates.theta) + others)
    means = events.x @ record.estimates.beta[len(record.roster.fixed.names) :] / deviation
    means = np.quantile(means, (np.arange(N_STUDENTS) + 0.5) / N_STUDENTS)
    tried = np.linspace(-FURTHEST, FURTHEST, N_EFFECTS)
    gains = 100 * (ndtr(means + tried[:, None]) - ndtr(means)).mean(1)
    return lambda effects: np.interp(effects / deviation, tried, gains)


def spread_table(record: Record) -> pd.DataFrame:
    """By stage: the effects' deviation, that in points, and their correlation with the scores'."""
    rows, to_points, theta = {}, _to_points(record), record.estimates.theta
    for term in (term for term in record.structure.terms if term.event_subjects):
        own, subjects = _row(record, term), record.labels.subjects
        deviation = float(np.linalg.norm(own))
        row = {
            "deviation": deviation,
            "points": np.ptp(to_points(np.array([-1, 1]) * deviation)) / 2,
        }
        for effect, other in zip(term.spelt_out, term.loadings(theta), strict=True):
            if effect == Effect(effect.subject, 0.0):
                size = np.linalg.norm(other) * deviation
                title = f"correlation with {subjects[effect.subject] or 'scores'}"
                row[title] = other[: len(own)] @ own / size if deviation > VANISHED else np.nan
        stage, own_subjects = record.labels.stage(term.stage), record.labels.event_of(term)[0]
        label = "all" if stage is None else f"{record.roster.tests.stage_word} {stage}"
        rows[label if own_subjects is None else f"{label}, {own_subjects}"] = row
    return pd.DataFrame(rows).T


def in_words(record: Record) -> str:
    events, options, probit = record.roster.events, record.roster.options, record.structure.probit
    assert events is not None and probit is not None
    n, rate, variance = (
        len(events.is_yes),
        events.is_yes.mean(),
        record.structure.student_variance(record.estimates.theta),
    )
    if options.event == OUTCOME:
        found = f"Of {n:,} students whose {options.outcome!r} is known, {rate:.1%} have a yes."
    else:
        found = f"Of {n:,} tests that were to be taken, {1 - rate:.1%} were missed."
    if probit.slopes is not None:
        own = variance - (
            record.estimates.theta[probit.intercept.start] ** 2 if probit.intercept else 0
        )
        found += (
            f" A student's own scores explain {own / (1 + variance):.0%} of what the means and the "
            "teachers leave of the probit."
        )
    if options.event != OUTCOME:
        found += (
            " This is a sensitivity analysis: no data can show how the absent would have scored. "
            "Set it beside the ordinary fit with compare."
        )
    return found

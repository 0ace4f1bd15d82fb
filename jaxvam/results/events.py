"""Teachers' effects on an event: a later outcome, or whether a student took a test.

Effects on a number are in its own units. Those on a yes or a no are on the scale of a probit, and
the tables also give them in percentage points: how much they change the share of yeses.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse
from scipy.special import ndtr

from jaxvam.data.keys import distinct, numbered
from jaxvam.inference.findings import Sums
from jaxvam.model.event_design import lay_out_events
from jaxvam.model.probit import reach_events
from jaxvam.model.specification import ATTENDANCE, OUTCOME
from jaxvam.model.term_layout import EVENT
from jaxvam.model.terms import Term
from jaxvam.results.contrasts import Z_95, summed_columns
from jaxvam.results.effects import is_current, labelled_table, link_keys
from jaxvam.results.pooling import count_distinct, weight_matrix
from jaxvam.results.record import FitRecord
from jaxvam.results.words import as_shown
from jaxvam.roster.roster import TEACHER
from jaxvam.search.geometry.chart import VANISHED

# Percentage points are interpolated from a grid of students' means by sizes of an effect.
N_STUDENTS, N_EFFECTS = 200, 2001
LARGEST_EFFECT = 8.0  # on that grid, in deviations of the probit

ON_WHAT = {OUTCOME: "the outcome", ATTENDANCE: "taking the test"}


def is_number(record: FitRecord) -> bool:
    """Tell whether the fit has an outcome that is a number."""
    return record.roster.events is not None and record.roster.events.is_number


def units_in_words(record: FitRecord) -> str:
    """Name the units in which plots and pages show the effects on the event."""
    if is_number(record):
        return f"the units of {record.roster.options.outcome!r}"
    return "percentage points"


def axis_title(record: FitRecord) -> str:
    """Return the title of a plot's axis of effects on the event."""
    options = record.roster.options
    if is_number(record):
        return f"Effect on {options.outcome}"
    return f"Effect on {options.event}, in points"


def _unit(record: FitRecord) -> float:
    """Return the deviation of what the means and the effects leave of a number; or else 1."""
    if is_number(record):
        return float(np.sqrt(record.structure.student_variance(record.estimates.theta)))
    return 1.0


def count_decimals(record: FitRecord) -> int:
    """Return the decimals for the effects that pages show. A number's `_unit` has 3 or 4 digits."""
    return int(max(0, np.ceil(2.5 - np.log10(_unit(record))))) if is_number(record) else 1


def least_range(record: FitRecord) -> float:
    """Return the size of a shown effect that is too small to fill a plot."""
    return 0.01 * _unit(record) if is_number(record) else 0.1


def _event_numbers(record: FitRecord, grouping: str) -> Int[np.ndarray, " links"]:
    """Return, for each of a grouping's links, the number of its effect on the event, or -1."""
    links = record.roster.modelled_links[grouping]
    numbers = np.full(len(links), -1)
    for term_units in record.units.by_term():
        if term_units.term.event_subjects and term_units.term.grouping == grouping:
            linked, unit = term_units.find(links)
            counts = np.isin(links.subject[linked], term_units.term.event_subjects)
            kind = record.effects.kind_of(term_units.term, EVENT)
            numbers[linked[counts]] = record.effects.number(
                term_units.span.start + unit[counts], kind
            )
    return numbers


def effect_table(record: FitRecord, grouping: str = TEACHER) -> pd.DataFrame:
    """Return a grouping's effects by member, year and grade; or by member alone, if they recur."""
    numbers = _event_numbers(record, grouping)
    links = record.roster.modelled_links[grouping].take(numbers >= 0)
    numbers = numbers[numbers >= 0]
    recurs = record.units.model.component(grouping).recurs
    when = links.year.astype(np.int64) * len(record.roster.tests.stages) + links.stage
    key = links.member if recurs else when * len(links.names) + links.member
    row_keys, row = numbered(key)
    order = np.lexsort((when, row))
    columns = link_keys(links, order[np.diff(row[order], prepend=-1) > 0])
    del columns["subject"]

    # A teacher is two units if one subject is taught without any score. Their effects on an
    # outcome add up, and those on attendance are averaged.
    n_effects = len(record.effects)
    effect_row, number = np.divmod(distinct(row * n_effects + numbers), n_effects)
    is_outcome = record.roster.options.event == OUTCOME
    weight = 1.0 if is_outcome else 1 / np.bincount(effect_row)[effect_row]
    weights = weight_matrix(weight, effect_row, number, (len(row_keys), n_effects))
    (summed,) = record.posterior.of(Sums(weights), may_probe=False)
    columns |= summed_columns(summed)

    if not is_number(record):
        to_points = _probit_to_points(record, grouping)
        columns["points"] = to_points(columns["estimate"])
        columns["points_lower"] = to_points(columns["lower"])
        columns["points_upper"] = to_points(columns["upper"])
    has_event = reach_events(record.units.model, record.units.records, links)
    columns["n_students"] = count_distinct(links.student[has_event], row[has_event], len(row_keys))
    if record.structure.has_scores and grouping == TEACHER:
        columns["baseline"] = np.bincount(row, ~record.baseline.contains(links)) == 0
    table = labelled_table(record, grouping, [columns], ["year", "grade", "member"])
    return as_shown(record.roster, table)


def for_display(table: pd.DataFrame) -> pd.DataFrame:
    """Return an `effect_table` under the columns of a table on scores, in points if it has them."""
    if "points" in table:
        table = table.assign(
            estimate=table["points"],
            lower=table["points_lower"],
            upper=table["points_upper"],
            std_error=(table["points_upper"] - table["points_lower"]) / (2 * Z_95),
        )
    baseline = table.get("baseline", False)
    return table.assign(n_scored=table["n_students"], years_since=0, baseline=baseline)


def _event_loadings(record: FitRecord, term: Term) -> Float[np.ndarray, " columns"]:
    return term.factor.of(record.estimates.theta)[term.rows.index(EVENT)]


def _probit_to_points(record: FitRecord, grouping: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that takes a grouping's effects on the probit to percentage points.

    It averages over all students, and over what they and their other units add to the probit.
    """
    events, units, estimates = record.roster.events, record.units, record.estimates
    assert events is not None
    _, _, contacts, shares = lay_out_events(units, sparse.csr_array((len(units.records), 0)))
    by_term = [
        np.sum(_event_loadings(record, term) ** 2) if term.event_subjects else 0
        for term in record.structure.terms
    ]
    variances = np.array(by_term)[units.term[contacts.indices]]
    is_own = np.array([term.grouping == grouping for term in record.structure.terms])
    of_one_unit = variances[is_own[units.term[contacts.indices]]].mean()
    of_others = max(0.0, variances @ (shares**2).sum(1) / len(events) - of_one_unit)
    deviation = np.sqrt(1 + record.structure.student_variance(estimates.theta) + of_others)
    means = events.x @ estimates.beta[len(record.roster.fixed.names) :] / deviation
    means = np.quantile(means, (np.arange(N_STUDENTS) + 0.5) / N_STUDENTS)
    grid = np.linspace(-LARGEST_EFFECT, LARGEST_EFFECT, N_EFFECTS)
    gains = 100 * (ndtr(means + grid[:, None]) - ndtr(means)).mean(1)
    return lambda effects: np.interp(effects / deviation, grid, gains)


def spread_table(record: FitRecord) -> pd.DataFrame:
    """Return by stage the effects' deviation, and their correlation with the effects on scores."""
    groupings = [] if is_number(record) else record.roster.modelled_links
    to_points = {name: _probit_to_points(record, name) for name in groupings}
    zero = VANISHED * _unit(record)
    rows = {}
    for term in (term for term in record.structure.terms if term.event_subjects):
        on_event = _event_loadings(record, term)
        deviation = float(np.linalg.norm(on_event))
        row = {"deviation": deviation}
        if to_points:
            row["points"] = np.ptp(to_points[term.grouping](np.array([-deviation, deviation]))) / 2
        loadings = term.loadings(record.estimates.theta)
        for effect, on_scores in zip(term.spelt_out, loadings, strict=True):
            if is_current(effect):
                title = f"correlation with {record.labels.subjects[effect.subject] or 'scores'}"
                covariance = on_scores[: len(on_event)] @ on_event
                scale = np.linalg.norm(on_scores) * deviation
                row[title] = covariance / scale if deviation > zero else np.nan
        stage = record.labels.stage(term.stage)
        label = "all" if stage is None else f"{record.roster.tests.stage_word} {stage}"
        label = label if term.owner == TEACHER else f"{term.owner}, {label}"
        subjects = record.labels.event_of(term)[0]
        rows[label if subjects is None else f"{label}, {subjects}"] = row
    return pd.DataFrame(rows).T


def in_words(record: FitRecord) -> str:
    """Say how common or how large the event is, and how much of it a student's scores explain."""
    events, options, probit = record.roster.events, record.roster.options, record.structure.probit
    assert events is not None and probit is not None
    mean = events.value.mean()
    known = f"{len(events):,} students whose {options.outcome!r} is known"
    if events.is_number:
        style = f"z,.{count_decimals(record)}f"
        text = (
            f"Among {known}, its mean is {mean:{style}} and its standard deviation is "
            f"{events.value.std():{style}}."
        )
    elif options.event == OUTCOME:
        text = f"Of {known}, {mean:.1%} have a yes."
    else:
        text = f"Of {len(events):,} tests that were to be taken, {1 - mean:.1%} were missed."
    if probit.slopes is not None:
        theta = record.estimates.theta
        variance = record.structure.student_variance(theta)
        of_scores = variance - (theta[probit.intercept.start] ** 2 if probit.intercept else 0)
        whole = "outcome" if events.is_number else "probit"
        text += (
            f" A student's own scores explain {of_scores / (probit.noise + variance):.0%} of what "
            f"the means and the teachers leave of the {whole}."
        )
    if options.event == ATTENDANCE:
        text += (
            " This is a sensitivity analysis: no data can show how the absent would have scored. "
            "Set it beside the ordinary fit with compare."
        )
    return text

"""Who counted for which teacher, what was expected of them, and why the others did not."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Sittings
from jaxvam.errors import Message
from jaxvam.families.lagged.priors import REASONS, find_priors
from jaxvam.options.rating import RatingOptions
from jaxvam.results.ratings.keys import labelled
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.ratings.weights import scored_links, selection
from jaxvam.results.record import Record, find_label
from jaxvam.results.scores import expected_scores
from jaxvam.roster.roster import Roster
from jaxvam.roster.unused import LABELS, NO_COVARIATE, NO_SCORE
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import match, match_subjects, recode
from jaxvam.tables.years import match_years

CELL = ["student", "year", "subject"]
NO_TEACHER = "had no teacher"
NO_PAST = "was in a class that is not rated, since most of it had no earlier score"
NO_EFFECT = "was in a class that the model has no current effect for"
EARLIER_RELEASE = Message(
    "earlier-release",
    "This fit is from an earlier release, which did not keep the rows that it left out. Their "
    "students are absent here, or seem to have no score. Fit again to have them.",
)
LOSSES = ("set aside", "lost the score", "had no teacher and no score", "left out")


class _Reasons(dict[str, int]):
    """A code for each text, as it is first asked for. 0 is for none."""

    def __missing__(self, text: str) -> int:
        return self.setdefault(text, len(self))


def students(record: Record, teacher: Label, options: RatingOptions) -> Rated:
    """Its codes are the roster's, and go on beyond them for labels that the roster lacks."""
    roster, reasons = record.roster, _Reasons({"": 0})
    labels, unused = _unused(roster, reasons)
    scores, links = _scores(record, reasons), _links(record, reasons)
    lost_links = unused[unused["is_link"] & (unused["teacher"] >= 0)]
    is_for_all = lost_links["subject"] < 0
    lost_links = [lost_links[~is_for_all]] + [
        lost_links[is_for_all].assign(subject=n) for n in range(roster.tests.n_subjects)
    ]
    links = pd.concat([links, *(each.filter(links.columns) for each in lost_links)])
    lost = unused[~unused["is_link"]]
    scores = pd.concat([scores, lost[lost["teacher"] < 0].filter(scores.columns)])
    both = scores.merge(links, "outer", CELL, suffixes=("", "_of_link"))
    of_score, of_link = both["reason"].fillna(reasons[NO_SCORE]), both.pop("reason_of_link")
    of_class = both.pop("of_class").fillna(0)
    reason = np.select(
        [of_link > 0, of_score > 0, of_link.isna()],
        [of_link, of_score, reasons[NO_TEACHER]],
        of_class,
    )
    both = both.assign(reason=reason, grade=both["grade"].fillna(both.pop("grade_of_link")))
    both = pd.concat([both, lost[lost["teacher"] >= 0].drop(columns="is_link")], ignore_index=True)
    both[[*LABELS, "reason"]] = both[[*LABELS, "reason"]].fillna(-1).astype(int)
    if len(unused):  # a term's score beside another term's link says nothing new
        both = both.sort_values("reason", kind="stable").drop_duplicates(
            [*CELL, "teacher", "share", "score"]
        )
    for role, codes in selection(record, options).items():
        both = both[both[role].isin(codes)]
    if teacher is not None:
        both = both[both["teacher"] == find_label(labels["teacher"], teacher, "teacher")]
    both = both.sort_values([*CELL, "teacher", "reason"])
    codes_of = {role: both[role].to_numpy() for role in labels}
    table = pd.DataFrame({role: labelled(labels[role], each) for role, each in codes_of.items()})
    table = table.assign(
        **{name: both[name].to_numpy() for name in ("share", "score", "expected")},
        counted=both["reason"].to_numpy() == 0,
        reason=np.array(list(reasons), object)[both["reason"]],
    )
    has_lost = roster.origin.unused is None and any(
        fate.startswith(LOSSES) for fate in roster.origin.accounting
    )
    return Rated(table, codes_of, [EARLIER_RELEASE] * has_lost)


def _keys(rows: Sittings) -> dict[str, Int[np.ndarray, " rows"]]:
    return {
        "student": rows.student,
        "year": rows.year,
        "grade": rows.stage,
        "subject": rows.subject,
    }


def _scores(record: Record, reasons: _Reasons) -> pd.DataFrame:
    roster, every = record.roster, record.roster.observations
    counting, reason = roster.scores_of(every), np.zeros(len(every.y), int)
    if roster.is_lagged:
        codes = np.array([reasons[text] for text in (*REASONS, NO_COVARIATE)])
        reason = np.where(counting < 0, codes[find_priors(roster.with_every_score).reason], 0)
    expected = np.append(expected_scores(record), np.nan)[counting]
    figures = {
        "score": roster.tests.as_given(every),
        "expected": roster.tests.in_points(expected, every),
    }
    return pd.DataFrame(_keys(every) | figures | {"reason": reason})


def _links(record: Record, reasons: _Reasons) -> pd.DataFrame:
    links, scored = record.roster.teachers, scored_links(record)
    of_class = np.full(len(links.member), reasons[NO_EFFECT])
    of_class[scored.link] = np.where(scored.effect >= 0, 0, reasons[NO_PAST])
    columns = {"teacher": links.member, "share": links.share, "reason": 0, "of_class": of_class}
    return pd.DataFrame(_keys(links) | columns)


def _unused(roster: Roster, reasons: _Reasons) -> tuple[dict[str, pd.Index], pd.DataFrame]:
    """The labels of each key that the fit has; and those rows, with codes."""
    known = (
        roster.students,
        roster.tests.years,
        roster.tests.grades,
        roster.tests.subjects,
        roster.teachers.names,
    )
    labels = {role: own for role, own in zip(LABELS, known, strict=True) if own is not None}
    if (rows := roster.origin.unused) is None:
        columns = dict.fromkeys([*LABELS, "reason", "share", "score"], np.zeros(0, int))
        return labels, pd.DataFrame(columns | {"is_link": np.zeros(0, bool)})

    def match_grades(texts: pd.Index, grades: pd.Index) -> Int[np.ndarray, " texts"]:
        by_number = pd.Index(roster.tests.stage_times).get_indexer(
            texts.map(parse_grade).astype(float)
        )
        return np.maximum(match(texts, grades), by_number)

    ways: dict[str, Callable] = {
        "year": match_years,
        "grade": match_grades,
        "subject": match_subjects,
    }
    found = {"grade": np.zeros(len(rows), int), "subject": np.zeros(len(rows), int)}
    for role, own in labels.items():
        column = rows[role].cat.remove_unused_categories().cat
        place = ways.get(role, match)(column.categories, own)
        if len(others := column.categories[place < 0]):
            place[place < 0] = len(own) + np.arange(len(others))
            labels[role] = own.append(_like(own, others))
        found[role] = recode(column.codes.to_numpy(), place)
    if len(roster.tests.years) == 1:  # the file may have no such column
        found["year"] = found["year"].clip(0)
    codes = np.array([reasons[text] for text in rows["reason"].cat.categories], int)
    return labels, rows.assign(**found, reason=codes[rows["reason"].cat.codes])


def _like(known: pd.Index, texts: pd.Index) -> pd.Index:
    """Whole numbers, if the fit's own labels are."""
    is_whole = known.dtype.kind in "iuf" and texts.str.fullmatch(r"-?[1-9]\d{0,17}|0").all()
    return texts.astype(np.int64) if is_whole else texts

"""Who counted for which teacher, what was expected of them, and why the others did not count.

The table joins the fit's scores and links with the *unused* rows, which were set aside when the
input was read. Until the end, the keys and the reasons are integer codes, and -1 is a blank.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.annotations import Label
from jaxvam.errors import Message
from jaxvam.families.lagged.predictors import rated_subjects
from jaxvam.families.lagged.priors import NONE_AT_ALL, REASONS, find_priors
from jaxvam.options.rating import RatingOptions
from jaxvam.results.labels import axis_codes, axis_labels, find_label, labelled, with_further_labels
from jaxvam.results.ratings.reasons import NO_PAST as CLASS_HAS_NO_PAST
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.ratings.weights import scored_links, selection
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import expected_scores
from jaxvam.results.words import reworded
from jaxvam.roster.roster import Roster
from jaxvam.roster.unused import LABELS, NO_COVARIATE, NO_SCORE
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import match, match_subjects, recode
from jaxvam.tables.years import match_years

CELL = ["student", "year", "subject"]  # these have one score at most
NO_TEACHER = "had no teacher"
NO_PAST = "was in a class that is not rated, since most of it had no earlier score"
NO_EFFECT = "was in a class that the model has no current effect for"
EARLIER_RELEASE = Message(
    "earlier-release",
    "This fit is from an earlier release, which did not keep the rows that it left out. Their "
    "students are absent here, or seem to have no score. Fit again to have them.",
)
# How the entries of `Origin.accounting` begin, for rows that were not used.
LOSSES = ("set aside", "lost the score", "had no ", "left out")

Reasons = dict[str, int]  # the code of each reason for not counting; "" has the code 0


def students(record: FitRecord, teacher: Label, options: RatingOptions) -> Rated:
    """Return the table of `Fit.students`. Labels that only unused rows have get further codes."""
    origin = record.roster.origin
    of_unused = [] if origin.unused is None else origin.unused["reason"].cat.categories
    texts = ["", *of_unused, *REASONS, NO_COVARIATE, NO_EFFECT, NO_PAST, NO_SCORE, NO_TEACHER]
    reasons = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    labels, unused = _unused_rows(record.roster, reasons)
    rows = _all_rows(record, unused, reasons)
    rows = rows[~rows["subject"].isin(np.flatnonzero(~rated_subjects(record.roster)))]
    for axis, chosen in selection(record, options).items():
        rows = rows[rows[axis].isin(chosen)]
    if teacher is not None:
        code = find_label(labels["teacher"], teacher, record.roster.options.rated)
        rows = rows[rows["teacher"] == code]
    rows = rows.sort_values([*CELL, "teacher", "reason"])
    codes = {key: rows[key].to_numpy() for key in labels}
    table = pd.DataFrame({key: labelled(labels[key], codes[key]) for key in labels}).assign(
        **{name: rows[name].to_numpy() for name in ("share", "score", "expected")},
        counted=rows["reason"].to_numpy() == 0,
        reason=np.array([_plain(record.roster, text) for text in reasons], object)[rows["reason"]],
    )
    has_losses = any(fate.startswith(LOSSES) for fate in origin.accounting)
    return Rated(table, codes, [EARLIER_RELEASE] if has_losses and origin.unused is None else [])


def _plain(roster: Roster, reason: str) -> str:
    """Return a reason for a reader who never saw the fit's keywords."""
    if reason == REASONS[NONE_AT_ALL]:
        return "had no earlier score in the years that count"
    reason = re.sub(r"by where=, for column", "by the rule on the column", reason)
    return reworded(roster, reason)


def _all_rows(record: FitRecord, unused: pd.DataFrame, reasons: Reasons) -> pd.DataFrame:
    """Join each score to its links, used or not, and give each pair one reason or none."""
    scores, links = _score_rows(record, reasons), _link_rows(record, reasons)
    has_teacher = unused["teacher"] >= 0
    lost_links = unused[unused["is_link"] & has_teacher].filter(links.columns)
    has_subject = lost_links["subject"] >= 0  # a link without one is for every subject
    subjects = range(record.roster.tests.n_subjects)
    in_every_subject = (lost_links[~has_subject].assign(subject=subject) for subject in subjects)
    links = pd.concat([links, lost_links[has_subject], *in_every_subject])
    scores = pd.concat([scores, unused[~unused["is_link"] & ~has_teacher].filter(scores.columns)])

    rows = scores.merge(links, "outer", CELL, suffixes=("", "_of_link"))
    rows["grade"] = rows["grade"].fillna(rows.pop("grade_of_link"))
    of_link = rows.pop("reason_of_link")
    of_score = rows["reason"].fillna(reasons[NO_SCORE])
    rows["reason"] = np.select(
        [of_link > 0, of_score > 0, of_link.isna()],
        [of_link, of_score, reasons[NO_TEACHER]],
        rows.pop("reason_of_class").fillna(0),
    )
    lost_whole = unused[~unused["is_link"] & has_teacher].drop(columns="is_link")
    rows = pd.concat([rows, lost_whole], ignore_index=True)
    rows[[*LABELS, "reason"]] = rows[[*LABELS, "reason"]].fillna(-1).astype(int)
    if len(unused):  # a term's score beside another term's link says nothing new
        rows = rows.sort_values("reason", kind="stable")
        rows = rows.drop_duplicates([*CELL, "teacher", "share", "score"])
    return rows


def _score_rows(record: FitRecord, reasons: Reasons) -> pd.DataFrame:
    """Return each observation with its expected score, or the reason that it does not count."""
    roster, observations = record.roster, record.roster.observations
    score = roster.scores_of(observations)
    reason = np.zeros(len(observations), int)
    if roster.counted is not None:
        codes = np.array([reasons[text] for text in (*REASONS, NO_COVARIATE)])
        reason = np.where(score < 0, codes[find_priors(roster.with_every_score).reason], 0)
    expected = np.append(expected_scores(record), np.nan)[score]
    return pd.DataFrame({"student": observations.student} | axis_codes(observations)).assign(
        score=roster.tests.as_given(observations),
        expected=roster.tests.in_points(expected, observations),
        reason=reason,
    )


def _link_rows(record: FitRecord, reasons: Reasons) -> pd.DataFrame:
    """Return each teacher's link, with the reason that its class is not rated, if it is not."""
    links, scored = record.roster.teachers, scored_links(record)
    of_class = np.full(len(links), reasons[NO_EFFECT])
    of_class[scored.link] = np.select(
        [scored.effect >= 0, scored.reason == CLASS_HAS_NO_PAST],
        [0, reasons[NO_PAST]],
        reasons[NO_EFFECT],
    )
    return pd.DataFrame({"student": links.student} | axis_codes(links)).assign(
        teacher=links.member, share=links.share, reason=0, reason_of_class=of_class
    )


def _unused_rows(roster: Roster, reasons: Reasons) -> tuple[dict[str, pd.Index], pd.DataFrame]:
    """Return each key's labels, with those that only unused rows have; and those rows, in codes."""
    tests = roster.tests
    labels = {"student": roster.students, **axis_labels(tests), "teacher": roster.teachers.names}
    if (rows := roster.origin.unused) is None:
        columns = dict.fromkeys([*LABELS, "reason", "share", "score"], np.zeros(0, int))
        return labels, pd.DataFrame(columns | {"is_link": np.zeros(0, bool)})

    def match_grades(texts: pd.Index, grades: pd.Index) -> Int[np.ndarray, " texts"]:
        by_number = pd.Index(tests.stage_times).get_indexer(texts.map(parse_grade).astype(float))
        return np.maximum(match(texts, grades), by_number)

    matchers: dict[str, Callable] = {
        "year": match_years,
        "grade": match_grades,
        "subject": match_subjects,
    }
    codes = {"grade": np.zeros(len(rows), int), "subject": np.zeros(len(rows), int)}
    for key, known in labels.items():
        column = rows[key].cat.remove_unused_categories().cat
        position = matchers.get(key, match)(column.categories, known)
        further = _typed_like(known, column.categories[position < 0])
        labels[key], position = with_further_labels(known, position, further)
        codes[key] = recode(column.codes.to_numpy(), position)
    if len(tests.years) == 1:  # the file may have no such column
        codes["year"] = codes["year"].clip(0)
    reason_codes = np.array([reasons[text] for text in rows["reason"].cat.categories], int)
    return labels, rows.assign(**codes, reason=reason_codes[rows["reason"].cat.codes])


def _typed_like(known: pd.Index, texts: pd.Index) -> pd.Index:
    """Return the texts as whole numbers if they all are, and the known labels are numbers too."""
    are_whole = texts.astype(str).str.fullmatch(r"-?[1-9]\d{0,17}|0").all()
    return texts.astype(np.int64) if are_whole and known.dtype.kind in "iuf" else texts

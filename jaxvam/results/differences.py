"""The difference between two teachers' current effects."""

import numpy as np
import pandas as pd
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.errors import DataError, no_effect, warn
from jaxvam.inference.findings import Sums
from jaxvam.results.contrasts import integrated_columns, wald_table
from jaxvam.results.effects import current_effects_of, first_links, link_keys
from jaxvam.results.record import Record, find_label


def difference(
    record: Record, first: Label, second: Label, year: Label, subject: Label, grade: Label
) -> pd.Series:
    weights = np.zeros((1, len(record.effects)))
    shared = {"year": year, "grade": grade, "subject": subject}
    used, points = [], []
    for sign, teacher in ((1, first), (-1, second)):
        name, *own = teacher if isinstance(teacher, tuple) else (teacher,)
        if len(own) > len(shared):
            raise DataError(
                f"{teacher!r} is too long. Give (teacher, year, grade, subject).", code="bad-option"
            )
        used.append(shared | dict(zip(shared, own, strict=False)))
        unit, kind, worth = _current_effect(record, name, used[-1])
        points.append(worth)
        weights[0, record.effects.number(np.array([unit]), kind)] += sign
    if not weights.any():
        raise DataError(
            f"{first!r} and {second!r} are the same teacher. Name two.", code="bad-option"
        )
    for role, label in shared.items():
        labels = [str(each[role]) for each in used if each[role] is not None]
        if labels and record.model.recurring and role != "subject":
            cause = f"a recurring teacher has one effect for all {role}s"
        elif label is not None and str(label) not in labels:
            cause = "each teacher is given with another"
        else:
            continue
        warn(no_effect(f"{role}=", cause))
    (found,) = record.posterior.of(Sums(sparse.csr_array(weights)))
    found = found.times(np.mean(points, keepdims=True))
    table = wald_table(found.estimate, found.variance, [f"{first} - {second}"])
    return table.assign(**integrated_columns(found.integrated)).iloc[0]


def _current_effect(
    record: Record, name: Label, wanted: dict[str, Label]
) -> tuple[int, int, float]:
    """Return a teacher's one unit in this test, its effect's kind, and the points of that test."""
    code = find_label(record.roster.teachers.names, name, "teacher")
    given = {role: label for role, label in wanted.items() if label is not None}
    codes = {role: record.find(role, label) for role, label in given.items()}
    if record.model.recurring:  # one effect serves all years and grades
        codes = {role: code for role, code in codes.items() if role == "subject"}
    found, places = [], []
    for taught in current_effects_of(record, "teacher"):
        keys, chosen = (
            link_keys(taught.links, np.arange(len(taught.unit))),
            taught.links.member == code,
        )
        for role, own in codes.items():
            chosen &= keys[role] == own
        units, first = first_links(taught, chosen)
        points = record.roster.latest_deviations[taught.effect.subject, keys["grade"][first]]
        found += [
            (taught.members.span.start + unit, taught.kind, worth)
            for unit, worth in zip(units, points, strict=True)
        ]
        places += [{role: keys[role][link] for role in wanted} for link in first]
    if len(found) == 1:
        return found[0]
    if not found:
        asked = ", ".join(map(repr, given.values())) or "a tested subject"
        raise DataError(
            f"Teacher {name!r} did not teach in {asked}. Give a year that is theirs, as "
            "(teacher, year).",
            code="not-in-fit",
        )
    role = next(role for role in wanted if len({place[role] for place in places}) > 1)
    raise DataError(
        f"Teacher {name!r} taught in several {role}s. Give one that is theirs: as {role}=, or as "
        "(teacher, year, grade, subject), which may end early.",
        code="bad-option",
    )

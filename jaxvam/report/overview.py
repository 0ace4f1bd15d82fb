"""The tables and sentences about all ratings together, which need no script and name no teacher."""

import numpy as np

from jaxvam.annotations import Json
from jaxvam.families.lagged.predictors import rated_subjects
from jaxvam.report.people import People, Tier, members
from jaxvam.report.words import VERDICTS, WITHHELD, in_figures, natural_order
from jaxvam.results.labels import axis_labels
from jaxvam.results.ratings.keys import labels_of
from jaxvam.results.ratings.weights import pool
from jaxvam.tables.table import count_of


def overview_values(people: People) -> Json:
    """Return what `overview.html` shows: the students and teachers of each subject and grade."""
    roster, by_grade = people.record.roster, people.by_grade
    levels = by_grade.levels
    tests = pool(people.record, people.links, list(people.ratings.by_grade.codes)[1:])
    rows = []
    for test, reason in enumerate(tests.reasons(people.options.min_students)):
        is_of_test = np.ones(len(levels), bool)
        row: Json = {"labels": {}, "reason": reason, "students": tests.counts["n_students"][test]}
        for key, codes in tests.codes.items():
            is_of_test &= by_grade.keys[key][0] == codes[test]
            row["labels"][key] = str(labels_of(roster, key)[codes[test]])
        row["not_shown"], *row["levels"] = people.count_levels(levels[is_of_test])
        rows.append(row)
    teachers = people.tiers[0].overall
    subjects = roster.tests.subjects
    verdicts = teachers.figures["verdict"].tolist()
    return {
        "overview": rows,
        "n_listed": len(teachers.owner),
        "n_shown": len(verdicts) - verdicts.count(None),
        "n_above": verdicts.count(1),
        "n_below": verdicts.count(-1),
        "n_former": int(people.is_former[teachers.owner].sum()),
        "only_predicting": [] if subjects is None else list(subjects[~rated_subjects(roster)]),
    }


def index_values(people: People, tier: Tier, files: list[str] | None = None) -> Json:
    """Return a row for each of a tier, in order of name, with its rating and its staff by level.

    `files` has the file of each one's own page, in the order of `People.listed`, if there are any.
    """
    teachers = people.tiers[0]
    levels = np.zeros(len(teachers.ids), int)
    levels[teachers.overall.owner] = teachers.overall.levels
    rows = []
    for position, code in enumerate(people.listed(tier).tolist()):
        staff = members(tier.staff, [code])
        not_shown, *at_levels = people.count_levels(levels[staff])
        row = {"name": tier.names[code], "file": files and files[position]}
        row["counts"] = [len(staff), *at_levels, not_shown]
        rating = tier.overall.row_of(code)
        rows.append(row | {"figures": rating} | rating_in_words(people, rating))
    rows.sort(key=lambda row: natural_order(row["name"]))
    return {"kind": tier.kind, "word": tier.word, "has_staff": tier.staff is not None, "rows": rows}


def rating_in_words(people: People, rating: Json) -> Json:
    """Return the texts of one rating, which `people.js` writes alike, or else only its reason."""
    if rating["estimate"] is None:
        return {"reason": rating["reason"]}

    decimals = people.decimals if rating.get("decimals") is None else rating["decimals"]

    def signed(name: str) -> str:
        # A limit near zero comes with more decimals, so that it keeps its side.
        needed = -int(f"{rating[name]:.0e}".partition("e")[2]) if rating[name] else 0
        return in_figures(rating[name], max(decimals, needed), "+")

    level = people.levels[rating["level"] - 1] if rating["level"] else WITHHELD
    return level._asdict() | {
        "reason": "",
        "estimate": signed("estimate"),
        "range": f"{signed('lower')} to\xa0{signed('upper')}",
        "level": f"Level {rating['level']} of {len(people.levels)}"
        if rating["level"]
        else "No level",
        "verdict": VERDICTS[rating["verdict"] + 1],
        "students": count_of(rating["n_students"], "scored student"),
        "years": count_of(rating["n_years"], "year"),
    }


def describe_coverage(people: People) -> str:
    """Return a sentence such as "Ratings of years 2021 to 2024; subject math.", or nothing."""
    roster, scored = people.record.roster, people.ratings.scored
    if len(roster.tests.years) == 1 and not people.selection:
        return ""
    rated_years = np.flatnonzero(np.bincount(scored.year[scored.effect >= 0])).tolist()
    phrases = []
    for key, codes in ({"year": rated_years} | people.selection).items():
        labels = list(map(str, labels_of(roster, key)[codes]))
        if key != "subject" and len(codes) > 2 and codes[-1] - codes[0] < len(codes):
            phrases.append(f"{key}s {labels[0]} to {labels[-1]}")
        elif codes:
            phrases.append(f"{key}{'s' if len(codes) > 1 else ''} {', '.join(labels)}")
    return f"Ratings of {'; '.join(phrases)}." if phrases else ""


def describe_weights(people: People) -> str:
    """Return the weights of `weights=` as in "2024 has the weight 3", or nothing."""
    labels = axis_labels(people.record.roster.tests)
    phrases = [
        f"{label} has the weight {weight:g}"
        for axis, weights in people.links.rules.weights.items()
        for label, weight in zip(labels[axis], weights, strict=True)
        if weight
    ]
    return ", ".join(phrases)

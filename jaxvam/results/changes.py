"""What a new fit changes in the ratings of an earlier one."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvam.errors import DataError
from jaxvam.options.rating import LAST, RatingOptions
from jaxvam.results.ratings.tables import ratings
from jaxvam.results.results import Results
from jaxvam.results.summary import paragraph
from jaxvam.tables.ids import match
from jaxvam.tables.table import fold, listing
from jaxvam.tables.years import match_years

FIGURES = ["estimate", "std_error", "level", "n_students"]
# Options that change what a rating means, and not how a file is read or a maximum is found.
MODEL = (
    "persistence", "residual", "reml", "groups", "recurring", "across_subjects", "lasting",
    "baseline", "slopes", "prior", "needs_prior", "reliability", "standardize", "duplicates",
    "missing_scores", "scale_shares", "outcome", "missing",
)  # fmt: skip
STATUSES = ("stayed", "new", "returned", "gone")
MOST_LISTED = 20


@dataclass(frozen=True)
class Changes:
    """From `jaxvam.changes`. docs/year.md describes the tables."""

    teachers: pd.DataFrame
    revisions: pd.DataFrame
    years: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        teachers, moves = self.teachers, self.teachers["level_change"].dropna()
        counts = teachers["status"].value_counts()
        moved = teachers[teachers["level_change"].fillna(0) != 0]
        moved = moved.sort_values("level_change", key=abs, ascending=False, kind="stable")
        shown = moved.filter(
            ["teacher", "school", "old_level", "new_level", "old_estimate", "new_estimate"]
        )
        lines = [
            f"Of {len(moves):,} teachers with a level in both, {(moves > 0).sum():,} rose and "
            f"{(moves < 0).sum():,} fell. {counts.get('new', 0):,} are new, and "
            f"{counts.get('gone', 0):,} are gone.",
            shown.head(MOST_LISTED).to_string(index=False, float_format="{:.3g}".format)
            * bool(len(moved))
            + f"\nand {len(moved) - MOST_LISTED:,} more" * (len(moved) > MOST_LISTED),
        ]
        for status in ("new", "gone"):
            if len(own := teachers.loc[teachers["status"] == status, "teacher"]):
                lines.append(paragraph(listing(own.tolist(), MOST_LISTED), f"{status.title():<6}"))
        lines += [
            f"In the years that both fits have, {self.years['n_revised'].sum():,} of "
            f"{self.years['n_levels'].sum():,} yearly levels are revised.",
            self.years.to_string(index=False, float_format="{:.2f}".format) * bool(len(self.years)),
            *(paragraph(note, "") for note in self.notes),
        ]
        return "\n\n".join(filter(None, lines))


def find_changes(old: Results, new: Results, options: RatingOptions) -> Changes:
    first, second = old.record.roster, new.record.roster
    place = match(first.teachers.names, second.teachers.names)
    if place.max() < 0:
        raise DataError(
            f"The fits have no teacher in common: one has {listing(first.teachers.names[:3])}, and "
            f"the other {listing(second.teachers.names[:3])}. Spell the IDs alike in both.",
            code="not-comparable",
        )
    year = match_years(first.tests.years, second.tests.years)
    if 0 <= year.max() == len(second.tests.years) - 1 and year[-1] < 0:
        raise DataError(
            f"The old fit goes on to {first.tests.years[-1]}, and the new one ends in "
            f"{second.tests.years[-1]}. Name the earlier fit first.",
            code="not-comparable",
        )
    # Both take the new fit's codes, and what it lacks gets further ones.
    codes = {"teacher": place, "year": year}
    known = {"teacher": second.teachers.names, "year": second.tests.years}
    for key, own in {"teacher": first.teachers.names, "year": first.tests.years}.items():
        lacking = codes[key] < 0
        codes[key][lacking] = len(known[key]) + np.arange(lacking.sum())
        known[key] = known[key].append(own[lacking]) if lacking.any() else known[key]

    def both(by: list[str], wanted: RatingOptions) -> tuple[pd.DataFrame, pd.DataFrame]:
        before, after = (ratings(fit.record, by, wanted) for fit in (old, new))
        return (
            before.table.assign(**{key: codes[key][before.codes[key]] for key in by}).set_index(by),
            after.table.assign(**after.codes).set_index(by),
        )

    def beside(before: pd.DataFrame, after: pd.DataFrame, how: str) -> pd.DataFrame:
        parts = [before[FIGURES].add_prefix("old_"), after[FIGURES].add_prefix("new_")]
        table = pd.concat(parts, axis=1, join=how).sort_index()
        table = table.astype(dict.fromkeys(table.filter(regex="level|n_students"), "Int64"))
        return table.assign(level_change=table["new_level"] - table["old_level"])

    def labelled(table: pd.DataFrame) -> pd.DataFrame:
        table = table.reset_index()
        return table.assign(**{key: known[key][table[key]] for key in known if key in table})

    before, after = both(["teacher"], options)
    teachers = beside(before, after, "outer")
    was, is_now = (
        teachers.index.isin(each.index) for each in both(["teacher"], replace(options, years=LAST))
    )
    is_known = teachers.index.isin(codes["teacher"])
    teachers.insert(
        0, "status", np.select([was & is_now, ~is_known, is_now, was], STATUSES, "former")
    )
    schools = [each["school"].astype(object) for each in (after, before) if "school" in each]
    if schools:
        teachers.insert(0, "school", schools[0].combine_first(schools[-1]))
    revisions = beside(*both(["teacher", "year"], replace(options, years=None)), "inner")
    revisions = revisions[revisions["old_level"].notna() | revisions["new_level"].notna()]
    moves = (revisions["new_estimate"] - revisions["old_estimate"]).abs() / revisions[
        "old_std_error"
    ]
    by_year = pd.DataFrame(
        {"revised": revisions["level_change"].fillna(1) != 0, "move": moves}
    ).groupby("year")
    years = by_year.agg(
        n_levels=("revised", "size"), n_revised=("revised", "sum"), median_move=("move", "median")
    )
    return Changes(labelled(teachers), labelled(revisions), labelled(years), _notes(old, new))


def _rules(fit: Results) -> dict[str, list[str]]:
    """The conditions of where=, but for those on the years, which are bound to differ."""
    options = fit.record.roster.options
    rules = {fold(name): sorted(map(str, own)) for name, own in (options.where or {}).items()}
    return {name: own for name, own in rules.items() if name != fold(options.year)}


def _notes(old: Results, new: Results) -> list[str]:
    first, second = (
        {name: fit.options[name] for name in MODEL}
        | {"formula": fit.record.roster.fixed.formula, "error": fit.options["error"] is not None}
        | {"where": _rules(fit)}
        for fit in (old, new)
    )
    differing = [
        f"{name}= ({own!r}, then {second[name]!r})"
        for name, own in first.items()
        if own != second[name]
    ]
    notes = [f"The fits differ in {', '.join(differing)}, so not every change is due to the data."]
    notes *= bool(differing)
    return notes + [
        f"The {word} fit did not converge."
        for word, fit in (("old", old), ("new", new))
        if not fit.converged
    ]

"""Guards that read the survey, and name the year and the school of a row that stands apart."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxvam.errors import Message
from jaxvam.roster.roster import MOST_OF_GRADE, STRAY_SHARE, Roster, Survey
from jaxvam.roster.survey import last_tested_years, schools_of
from jaxvam.tables.table import count_of, listing

LEAST_STUDENTS = 20  # of a row, for a verdict on it
FEW = 0.25  # a share of students
BEYOND_CHANCE = 4.5  # in standard errors; a state has tens of thousands of rows
UNRELATED = 0.3  # a correlation with earlier scores that no real test falls below
LOST_CORRELATION = 0.25  # by which a test falls short of its best year, if its IDs are mixed up
# A school's shift in one year, in deviations of the scores: in several tests, and in one alone.
# In SGPdata no shift reaches 0.9, and in STAR all but one are within 1.2.
OTHER_SCALE, OTHER_SCALE_ALONE = 0.9, 1.2
WIDEST_SPREAD = 0.4  # of schools' real shifts
SMALLEST_ERROR = 0.08  # over the deviation; that would be a reliability above 0.99


def odd_rows(roster: Roster, survey: Survey, is_for_ratings: bool) -> Iterator[Message]:
    """Yield a message for each kind of fault that the survey shows in who was tested and taught."""
    by_test = survey.by_test
    # Where a grade has several tests, its largest speaks for its students.
    by_grade = by_test.sort_values("scores").groupby(["year", "stage"]).last().reset_index()
    yield from _test_codes(roster, is_for_ratings)
    yield from _broken_years(roster, by_grade[by_grade["scores"] >= LEAST_STUDENTS])
    yield from _renamed_subjects(roster, is_for_ratings)
    yield from _partial_year(roster, by_test)
    yield from list(_shifted_links(roster)) or _without_teachers(roster, survey)


def odd_scores(roster: Roster, survey: Survey) -> Iterator[Message]:
    """Yield a message for each kind of fault that the survey shows in the scores themselves."""
    yield from list(_two_scales(roster, survey)) or _other_students(roster, survey)
    yield from _small_errors(roster, survey)


def _named(roster: Roster, rows: pd.DataFrame) -> str:
    """Return a name such as "2022 (grade 3), 2022 (grade 4)" or "school '020' in 2025"."""
    tests, schools = roster.tests, schools_of(roster)
    names = []
    for row in rows.itertuples():
        name = str(tests.years[row.year])
        if "school" in rows and schools is not None:
            word = "school" if roster.options.school_key else "district"
            name = f"{word} {listing([schools.names[row.school]])} in {name}"
        elif tests.grades is not None:
            name += f" (grade {tests.grades[row.stage]})"
        names.append(name)
    names = list(dict.fromkeys(names))
    return ", ".join(names[:6]) + (f" and {len(names) - 6:,} more" if names[6:] else "")


def _test_codes(roster: Roster, is_for_ratings: bool) -> Iterator[Message]:
    """Tell of subjects that are codes of tests, such as MAT03, and so never go on for a year."""
    tests, options = roster.tests, roster.options
    if tests.subjects is None or tests.grades is None or len(tests.grades) < 2:
        return
    counts = tests.count(roster.observations).sum(2)
    if np.any(counts.max(1) < (1 - STRAY_SHARE) * counts.sum(1)):
        return
    grades = tests.stage_times[counts.argmax(1)]
    names_its_grade = [
        grade in map(int, re.findall(r"\d{1,9}", str(subject)))
        for subject, grade in zip(tests.subjects, grades, strict=True)
    ]
    # High-school courses are of one grade too, and can be set against each other.
    needs_own = options.prior and options.needs_prior == "own" and not options.predictors
    is_stuck = needs_own and not is_for_ratings and roster.starts is None
    if len(set(grades)) > 1 and (np.mean(names_its_grade) > 0.5 or is_stuck):
        yield Message(
            "test-codes",
            f"Each subject in column {options.subject!r} is of one grade "
            f"({listing(tests.subjects)}), so none goes on from year to year. If they are the "
            "codes of tests, give a column that names the subject alike in all grades. If they "
            "are courses, leave out persistence=, for the ratings model.",
        )


def _broken_years(roster: Roster, by_grade: pd.DataFrame) -> Iterator[Message]:
    """Tell of grades whose students were not in the grade below, in the last year with tests."""
    tests = roster.tests
    seen = by_grade["seen"]
    # Grades can be judged where more students are seen again than would repeat a grade.
    is_judged = (seen >= 1.5 * FEW) & (seen * by_grade["scores"] >= LEAST_STUDENTS / 2)
    astray = by_grade[is_judged & (2 * by_grade["promoted"] < seen)]
    if len(astray):
        yield Message(
            "grades-not-rising",
            f"For most students of {_named(roster, astray)}, the grade does not rise by one a "
            "year, so their years are not joined. Check that grade= codes kindergarten as K or 0. "
            "If a year without tests lies between, give each year's time in year_spacing=; if a "
            "year has several terms, name their column with term=, or keep one with where=.",
        )
    by_grade = by_grade.assign(cohort=tests.cohorts[by_grade["year"], by_grade["stage"]])
    later = by_grade[~by_grade["year"].isin(astray["year"])]
    later = later.assign(year_then=later["year"], year=last_tested_years(roster)[later["year"]])
    joins = by_grade.merge(later, on=["year", "cohort"], suffixes=("", "_then"))
    n_seen = (joins["seen_then"] * joins["scores_then"]).round()
    # The smaller side counts, since a school may feed others, or be fed by them.
    is_lost = n_seen < FEW * joins[["scores", "scores_then"]].min(axis=1)
    # A course's late takers need have no test in the year before, if other grades do join then.
    largest = joins["year_then"].map(by_grade.groupby("year")["scores"].max())
    is_course = joins["scores_then"] < MOST_OF_GRADE * largest
    is_lost &= ~(is_course & (~is_lost).groupby(joins["year"]).transform("any"))
    # Without grades, each year may be meant to have other people.
    if is_lost.any() and not (tests.grades is None and is_lost.all()):
        n_found = int(n_seen[is_lost].sum())
        yield Message(
            "years-not-joined",
            f"Of {count_of(joins['scores'][is_lost].sum(), 'student')} of "
            f"{_named(roster, joins[is_lost])}, who should go on, "
            f"{f'only {n_found:,}' if n_found else 'none'} are seen in the next year with tests. "
            "The students there then have no past. Check that a student keeps one ID from year "
            "to year.",
        )


def _renamed_subjects(roster: Roster, is_for_ratings: bool) -> Iterator[Message]:
    """Tell where a grade's subject ends in the very year in which a new one begins."""
    tests = roster.tests
    if tests.subjects is None:
        return
    counts = tests.count(roster.observations)
    is_tested = counts > np.maximum(STRAY_SHARE * counts.max(2, keepdims=True), LEAST_STUDENTS - 1)
    in_year = (counts > STRAY_SHARE * counts.max(2, keepdims=True)).any(1)  # by subject and year
    year_of_change = {}
    for year, before in enumerate(last_tested_years(roster)):
        for stage in np.flatnonzero(is_tested[:, :, year].any(0) & (before >= 0)):
            goes_on = counts[:, stage, year] > STRAY_SHARE * counts[:, stage].max(1)
            was_tested = is_tested[:, before if tests.grades is None else stage, before]
            ending = np.flatnonzero(was_tested & ~goes_on)
            beginning = np.flatnonzero(goes_on & ~in_year[:, :year].any(1))
            for old, new in itertools.product(ending, beginning):
                returns = year + 1 + np.flatnonzero(in_year[old, year + 1 :])
                take_turns = len(returns) and in_year[new, returns[0] :].any()
                if not take_turns:
                    year_of_change[old, new] = year
    for (old, new), year in list(year_of_change.items())[: tests.n_subjects]:
        text = (
            f"The subject {listing(tests.subjects[[old]])} ends just when "
            f"{listing(tests.subjects[[new]])} begins, in {tests.years[year]}. They are fitted as "
            "two subjects. If one was renamed, spell them alike."
        )
        # The ratings model sets a new subject against the earlier ones, whatever they are called.
        yield Message("new-subject", text) if is_for_ratings else Message("years-not-joined", text)


def _partial_year(roster: Roster, by_test: pd.DataFrame) -> Iterator[Message]:
    """Tell of a last year whose tests have few of their usual scores, as in an early export."""
    tests = roster.tests
    last = by_test[by_test["year"] == by_test["year"].max()]
    earlier = by_test[by_test["year"] == last_tested_years(roster)[by_test["year"].max()]]
    both = last.merge(earlier, on=["subject", "stage"], suffixes=("", "_before"))
    n_now, n_before = both["scores"].sum(), both["scores_before"].sum()
    is_told = "stray-scores" in roster.options.accept
    if n_before >= 3 * LEAST_STUDENTS and 3 * n_now < n_before and not is_told:
        year = tests.years[last["year"].iloc[0]]
        yield Message(
            "partial-year",
            f"The tests of {year} have only {count_of(n_now, 'score')}, against {n_before:,} the "
            "time before, so the last year's ratings would compare a few classes with each other. "
            f"Export the whole year, or leave it out with where='{roster.options.year}!={year}'.",
        )


def _without_teachers(roster: Roster, survey: Survey) -> Iterator[Message]:
    """Tell where teachers stop. The first years and grades may be there only as earlier scores."""

    def untaught(rows: pd.DataFrame, *keys: str, least: int) -> pd.DataFrame:
        rows = rows[rows["scores"] >= least].sort_values("year", kind="stable")
        keys += ("subject",) if roster.tests.grades is None else ("subject", "stage")
        most_so_far = rows.groupby(list(keys))["taught"].cummax()
        return rows[(rows["taught"] < STRAY_SHARE) & (most_so_far > FEW)]

    tests = untaught(survey.by_test, least=LEAST_STUDENTS)
    schools = untaught(survey.by_school, "school", least=LEAST_STUDENTS // 2)
    schools = schools[~schools["test"].isin(tests.index)]
    last = survey.by_test[survey.by_test["year"] == roster.last_tested]
    remedy = "Add their links, with the years and students' IDs spelt as in the scores."
    if tests["year"].eq(roster.last_tested).any() and last["taught"].max() < STRAY_SHARE:
        yield Message(
            "last-year-untaught",
            f"The scores of {roster.tests.years[roster.last_tested]} have almost no "
            f"{roster.options.rated}s, so the latest ratings would be of an earlier year. {remedy}",
        )
    elif names := [_named(roster, rows) for rows in (tests, schools) if len(rows)]:
        yield Message(
            "year-without-teachers",
            f"Some tests of {', '.join(names)} have almost no {roster.options.rated}s, though "
            f"earlier ones have, so hardly anybody is rated for them. {remedy}",
        )


def _shifted_links(roster: Roster) -> Iterator[Message]:
    """Tell if the links fit the scores' students clearly better a year earlier or later."""
    if not roster.origin.has_link_table:
        return
    is_scored, is_taught = np.zeros((2, len(roster.tests.years), len(roster.students)), bool)
    is_scored[roster.observations.year, roster.observations.student] = True
    is_taught[roster.teachers.year, roster.teachers.student] = True

    def overlap(scored: np.ndarray, taught: np.ndarray) -> list[int]:
        """Count students with both, with a score and with a teacher, in years that have both."""
        years = scored.any(1) & taught.any(1)
        return [int(rows[years].sum()) for rows in (scored & taught, scored, taught)]

    def agreement(n_both: int, n_scored: int, n_taught: int) -> float:
        return n_both / max(1, n_scored + n_taught - n_both)

    totals = is_scored.sum(), is_taught.sum()
    as_given = overlap(is_scored, is_taught)
    shifted = {
        "earlier": overlap(is_scored[1:], is_taught[:-1]),
        "later": overlap(is_scored[:-1], is_taught[1:]),
    }
    for way, (n_both, n_scored, n_taught) in shifted.items():
        gain = agreement(n_both, n_scored, n_taught) - agreement(*as_given)
        # With one cohort, only the years that the files do not share can tell.
        gain = max(gain, agreement(n_both, *totals) - agreement(as_given[0], *totals))
        enough = max(LEAST_STUDENTS, (1 - STRAY_SHARE) * n_scored, (1 - FEW) * n_taught)
        if n_both >= enough and gain > STRAY_SHARE:
            yield Message(
                "years-not-joined",
                f"The links seem to name each school year one {way} than the scores do, as its "
                "autumn and its spring would: they fit the scores' students better so. "
                "Each teacher is then rated on another year's scores. Name the years alike.",
            )
            return


def _two_scales(roster: Roster, survey: Survey) -> Iterator[Message]:
    """Tell of a school whose scores have moved further in one year than teaching could."""
    rows = survey.by_school[survey.by_school["pairs"] >= LEAST_STUDENTS // 2]
    size = rows["shift"].abs()
    # The smallest third of a normal curve's sizes lies within 0.43 deviations. No fault reaches it.
    spread = min(size[size > 0].quantile(1 / 3) / 0.43, WIDEST_SPREAD)
    noise = np.sqrt(rows["gain_variance"] / rows["pairs"])
    is_rare = size > BEYOND_CHANCE * np.hypot(spread, noise)
    is_far = is_rare & (size > OTHER_SCALE + 2 * noise)
    n_alike = is_far.groupby([rows["school"], rows["year"], rows["shift"] > 0]).transform("sum")
    # Another scale keeps the students in their order.
    is_far_alone = (size > OTHER_SCALE_ALONE + 2 * noise) & (rows["correlation"] > UNRELATED)
    odd = rows[is_far & ((n_alike > 1) | is_far_alone)]
    if len(odd):
        odd = odd.sort_values("year", kind="stable")
        test, shift = odd["test"].iloc[0], odd["shift"].iloc[0]
        yield Message(
            "two-scales",
            f"The scores of {_named(roster, odd)} seem to be on another scale than the others'. "
            f"In {roster.tests.name(test)} they have moved by {shift:+.1f} standard deviations "
            "against them since the students' earlier scores, which no teaching does. If another "
            "version of the test was taken, then or the time before, put its scores on the common "
            "scale, or leave them out.",
        )


def _other_students(roster: Roster, survey: Survey) -> Iterator[Message]:
    """Tell of scores that do not go with their students' earlier ones, as other scores do."""

    by_test = survey.by_test[survey.by_test["correlation"].notna()]
    # A year without tests lowers the next correlations, so only years as far apart are compared.
    years_apart = roster.tests.times - roster.tests.times[last_tested_years(roster)]
    by_test = by_test.assign(gap=years_apart.round(1)[by_test["year"]])
    # With two years there is no other to compare, but a test that has errors measures something.
    has_errors = by_test["error"].lt(0.5).any()
    # A course's takers may have been picked for like scores, which then foretell little.
    largest = by_test.groupby("year")["scores"].transform("max")
    by_test = by_test.assign(is_for_all=by_test["scores"] >= MOST_OF_GRADE * largest)

    def are_odd(rows: pd.DataFrame, *alike: str) -> pd.Series:
        at_least, at_most = _correlation_bound(rows, -3), _correlation_bound(rows, 3)
        best = at_least.groupby([rows[key] for key in ("gap", *alike)]).transform("max")
        has_fallen = (at_most < best) & (rows["correlation"] < best - LOST_CORRELATION)
        is_reliable = has_errors | at_least.groupby(rows["gap"]).transform("max").gt(2 * UNRELATED)
        return has_fallen | (is_reliable & rows["is_for_all"] & (at_most < UNRELATED))

    # A small district's tests are too small to be judged alone. A student sits several subjects.
    sums = by_test.assign(total=by_test["correlation"] * by_test["pairs"]).groupby(["year", "gap"])
    years = sums.agg(total=("total", "sum"), n=("pairs", "sum"), subjects=("subject", "nunique"))
    years = years.assign(
        correlation=years["total"] / years["n"],
        pairs=years["n"] / years["subjects"],
        is_for_all=True,
    )
    years = years.reset_index()
    tests, schools = by_test, survey.by_school
    odd = tests[
        are_odd(tests, "subject", "stage") | tests["year"].isin(years["year"][are_odd(years)])
    ]
    if not len(odd):
        # A school for the gifted has a low correlation too, but its students' gains vary little.
        schools = schools[schools["pairs"] >= LEAST_STUDENTS]
        usual = schools.groupby("test")[["correlation", "gain_variance"]].transform("median")
        is_odd = (
            (schools["correlation"] < UNRELATED)
            & (_correlation_bound(schools, BEYOND_CHANCE - 1) < usual["correlation"])
            & (schools["gain_variance"] > 2.5 * usual["gain_variance"])
        )
        # One wild score or two very unlike teachers can do that to one small test, but not to two.
        n_odd = is_odd.groupby([schools["school"], schools["year"]]).transform("sum")
        odd = schools[is_odd & ((n_odd > 1) | (schools["pairs"] >= 5 * LEAST_STUDENTS))]
    if len(odd):
        yield Message(
            "other-students",
            f"The scores of {_named(roster, odd.sort_values('year', kind='stable'))} do not go "
            f"with the same students' earlier ones: they correlate {odd['correlation'].mean():.2f}"
            f", where the data's other tests reach {tests['correlation'].max():.2f}. They, or "
            "the earlier ones, seem to carry other students' IDs, as when one column was sorted "
            "alone or IDs were given out again. Export them afresh.",
        )


def _correlation_bound(rows: pd.DataFrame, n_errors: float) -> pd.Series:
    """Return each row's correlation moved by so many standard errors, or NaN for few pairs."""
    fisher = np.arctanh(rows["correlation"].clip(-0.999, 0.999))
    pairs = rows["pairs"].where(rows["pairs"] >= LEAST_STUDENTS)
    return np.tanh(fisher + n_errors / np.sqrt(pairs - 3))


def _small_errors(roster: Roster, survey: Survey) -> Iterator[Message]:
    """Tell of errors of measurement that are too small to be on the scale of the scores."""
    for rows in survey if roster.options.error is not None else ():
        rows = rows[rows["scores"] >= LEAST_STUDENTS // 2]
        odd = rows[rows["error"].between(0, SMALLEST_ERROR, inclusive="neither")]
        if len(odd):
            yield Message(
                "small-errors",
                f"The errors in column {roster.options.error!r} are too small for the scores of "
                f"{_named(roster, odd)}: {odd['error'].mean():.2g} of their deviation, where a "
                "good test has about 0.3. They may be in logits, on the ability scale. Put them "
                "on the scores' scale, or give reliability= in their place.",
            )
            return

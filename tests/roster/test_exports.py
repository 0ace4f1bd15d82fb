"""Bad exports: each kind is mended to the clean roster or refused, and sound districts are neither.

The ratings model and the plain lagged one read each input. The same roster gives the same fit.
"""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from school_system import school_system

from jaxvam.errors import DataError
from jaxvam.families.reading import read_roster
from jaxvam.options.overruling import DOUBTS, FAULTS, MENDS, NO_RATINGS
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.describe import describe

JOINT = {"subject": "subject", "grade": "grade", "school": "school"}
LAGGED = JOINT | {"prior": 2, "error": "csem"}
LINK = ["student", "year", "subject", "teacher"]
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def bench():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "bench")
        return importlib.import_module("clean_data")


@pytest.fixture(scope="module")
def data():
    """Four schools with two classes of 20 in each of grades 3 to 5, from 2022 to 2025."""
    rng = np.random.default_rng(0)
    index = [range(6 * 160), range(3, 6), ["math", "reading"]]
    data = pd.MultiIndex.from_product(index, names=["student", "grade", "subject"]).to_frame(False)
    number, school = data["student"], data["student"] % 4
    room = number // 2 ** (data["grade"] - 1) % 2
    ability = 0.3 * school + rng.normal(size=6 * 160)[number]
    data = data.assign(
        student=number.map("{:06}".format),
        year=2017 + number // 160 + data["grade"],
        school=(10 * school + 10).map("{:03}".format),
        teacher=(100 * (school + 1) + 10 * data["grade"] + room).map("{:05}".format),
        y=(400 + 40 * ability + rng.normal(0, 18, len(data))).round(),
        csem=15.0,
        valid="Y",
    )
    return data[data["year"].between(2022, 2025)].reset_index(drop=True)


def for_ratings(data, links=None, **options):
    return read_roster(data, links, ReadOptions(**options), is_left_to_data=True)


def lagged(data, links=None, **options):
    return read_roster(data, links, ReadOptions(**LAGGED | options))


@pytest.fixture(params=[for_ratings, lagged], scope="module")
def strictly(request):
    return request.param


def codes(messages):
    return [message.code for message in messages]


def changed(data, rows, **changes):
    """Return the data with each named column changed by its function, on the chosen rows."""
    chosen = data.eval(rows)
    data = data.copy()
    for column, change in changes.items():
        data.loc[chosen, column] = change(data.loc[chosen, column])
    return data


def shuffled(data, rows, within=("grade",)):
    """Return the data with the chosen rows' IDs dealt out again among their students."""
    chosen = data.eval(rows)
    students = data[chosen].drop_duplicates("student").set_index("student", drop=False)
    rng = np.random.default_rng(1)
    others = students.groupby(list(within))["student"].transform(rng.permutation)
    return data.assign(student=data["student"].mask(chosen, data["student"].map(others)))


def without_zeros(ids):
    return ids.str.lstrip("0")


def with_strays(data):
    return pd.concat([data, data.query("year == 2025 and grade == 4")[:9].assign(year=2026)])


SCHOOL = "school == '020' and year == 2025"
REFUSED = {  # the code, words of the message, the faulty data, and any options
    "a school's other scale": (
        "two-scales",
        "school '020' in 2025",
        lambda d: changed(d, SCHOOL, y=lambda y: y - 70),
    ),
    "one test's other scale, in an earlier year": (
        "two-scales",
        "school '030' in 2023",
        lambda d: changed(
            d,
            "school == '030' and year == 2023 and grade == 5 and subject == 'math'",
            y=lambda y: y + 100,
        ),
    ),
    "half of the schools' other scale": (
        "two-scales",
        "2025",
        lambda d: changed(d, "school in ['010', '030'] and year == 2025", y=lambda y: y + 100),
    ),
    "a year's IDs": ("other-students", "2025", lambda d: shuffled(d, "year == 2025")),
    "IDs within classes": (
        "other-students",
        "2024",
        lambda d: shuffled(d, "year == 2024", ["teacher"]),
    ),
    "one grade's IDs": (
        "other-students",
        r"2025 \(grade 5\) do",
        lambda d: shuffled(d, "year == 2025 and grade == 5"),
    ),
    "one school's IDs": ("other-students", "school '020' in 2025", lambda d: shuffled(d, SCHOOL)),
    "the IDs of one of two years": (
        "other-students",
        "2025",
        lambda d: shuffled(d.query("year > 2023"), "year == 2025"),
    ),
    "a new word for valid": (
        "where-drops-year",
        "nothing of 2025",
        lambda d: changed(d, "year == 2025", valid=lambda _: "1"),
        {"where": ["valid=Y", "year>=2023"]},
    ),
    "one school's word for valid": (
        "where-drops-year",
        "75%.*2025",
        lambda d: changed(d, SCHOOL, valid=lambda _: "Yes"),
        {"where": "valid=Y"},
    ),
    "a renamed subject that where= drops": (
        "where-drops-year",
        "'Maths'",
        lambda d: changed(d, "year == 2025 and subject == 'math'", subject=lambda _: "Maths"),
        {"where": "subject=math"},
    ),
    "other case under where=": (
        "where-case",
        "'y'",
        lambda d: changed(d, "teacher == '00130'", valid=lambda _: "y"),
        {"where": "valid=Y"},
    ),
    "an early export": (
        "partial-year",
        "2025",
        lambda d: d.query("year < 2025 or school == '010'"),
    ),
    "a last year without teachers": (
        "last-year-untaught",
        "2025",
        lambda d: changed(d, "year == 2025", teacher=lambda _: None),
    ),
    "one year's errors in logits": (
        "small-errors",
        "2024",
        lambda d: changed(d, "year == 2024", csem=lambda e: e / 40),
    ),
    "one school's errors in logits": (
        "small-errors",
        "school '020'",
        lambda d: changed(d, SCHOOL, csem=lambda e: e / 40),
    ),
    "two teachers with a slash": (
        "several-teachers",
        "00140/00141",
        lambda d: changed(d, "index == 9", teacher=lambda _: "00140/00141"),
    ),
    "a teacher and an aide": (
        "several-teachers",
        "Lee",
        lambda d: changed(d, "index == 9", teacher=lambda _: "00140 & Lee"),
    ),
    "a teacher's zeros within a year": (
        "similar-ids",
        "'140'",
        lambda d: changed(d, "teacher == '00140' and index % 3 == 0", teacher=without_zeros),
    ),
    "rooms that two schools share": (
        "reused-numbers",
        r"\['school', 'teacher'\]",
        lambda d: changed(d, "school < '030'", teacher=lambda t: "R" + t.str[-2:]),
    ),
    "rooms of other grades": (
        "reused-numbers",
        r"\['school', 'teacher'\]",
        lambda d: d.assign(
            teacher=d["teacher"].astype(int) % 2 + 2 * (d["grade"] + d["school"].astype(int) // 10)
        ),
    ),
    "codes of tests": (
        "test-codes",
        "of one grade",
        lambda d: d.assign(subject=d["grade"].astype(str) + d["subject"]),
    ),
    "a slip": ("wild-score", "4120", lambda d: changed(d, "index == 9", y=lambda _: 4120)),
    "a row of means": (
        "summary-row",
        "'Mean'",
        lambda d: pd.concat([d, d[:1].assign(student="Mean")]),
    ),
    "an unknown student": (
        "placeholder-student",
        "'unknown'",
        lambda d: changed(d, "index == 9", student=lambda _: "unknown"),
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_fault_is_refused_until_it_is_overruled(kind, data, strictly):
    code, words, spoil, options = (*REFUSED[kind], {})[:4]
    with pytest.raises(DataError, match=f"{words}.*--accept {code}") as refused:
        strictly(spoil(data), **options)
    assert refused.value.code == code and "Each test in each school" in refused.value.survey
    if strictly is for_ratings and code != "wild-score":
        (record,) = for_ratings(spoil(data), **options, accept=code).warnings
        assert record.startswith(f"accept={code!r} overrules") and NO_RATINGS not in record


MENDED = {  # the codes of the warnings, the faulty data, and its twin if that is not the clean data
    "stray scores": (["stray-scores"], with_strays),
    "a year's zeros": (
        ["merged-ids"] * 3,
        lambda d: changed(
            d, "year == 2023", student=without_zeros, teacher=without_zeros, school=without_zeros
        ),
    ),
    "a subject's zeros": (
        ["merged-ids"],
        lambda d: changed(d, "subject == 'math'", teacher=without_zeros),
    ),
    "one school's zeros": (["merged-ids"], lambda d: changed(d, SCHOOL, school=without_zeros)),
    "IDs that became floats": (
        ["merged-ids"],
        lambda d: changed(d, "year == 2025", teacher=lambda t: without_zeros(t) + ".0"),
    ),
    "codes for no score": (
        ["missing-code"],
        lambda d: changed(d, "index % 97 == 0", y=lambda y: np.resize([0, 999], len(y))),
        lambda d: changed(d, "index % 97 == 0", y=lambda _: np.nan),
    ),
    "a vacancy": (
        ["placeholder-id"],
        lambda d: changed(d, "teacher == '00140'", teacher=lambda _: "TBD - 4th"),
        lambda d: changed(d, "teacher == '00140'", teacher=lambda _: None),
    ),
    "blank errors": (
        ["missing-error"],
        lambda d: changed(d, "index % 50 == 0", csem=lambda _: np.nan),
    ),
}


@pytest.mark.parametrize("kind", MENDED)
def test_a_mend_gives_the_clean_roster(kind, data, strictly, content):
    expected, spoil, twin = (*MENDED[kind], lambda clean: clean)[:3]
    roster = strictly(spoil(data))
    assert codes(roster.warnings) == expected
    assert content(roster) == content(strictly(twin(data)))
    assert sum(roster.origin.accounting.values()) == len(roster.origin.rows)


def test_a_mend_can_be_overruled(data):
    roster = for_ratings(with_strays(data), accept="stray-scores")
    assert roster.tests.years[-1] == 2026 and "overrules" in roster.warnings[0]


def test_accept_takes_only_codes_that_it_can_use(data):
    with pytest.raises(DataError, match="'bad-id' names nothing.*two-scales"):
        ReadOptions(accept=["two-scales", "bad-id"])
    warnings = for_ratings(data, accept="two-scales, wild-score").warnings
    assert codes(warnings) == ["no-effect"] * 2 and "accept='wild-score'" in warnings[1]
    page = (ROOT / "docs" / "messages.md").read_text()
    assert [code for code in FAULTS + MENDS + DOUBTS if f"`{code}`" not in page] == []


@pytest.mark.parametrize(
    "rows, options",
    [
        ("year == 2025", {"where": ["valid=Y", "year<2025"]}),
        ("year == 2023", {"where": "valid=Y"}),
        ("year == 2025 and index % 20 == 0", {"where": "valid=Y"}),
        ("year == 2025 or index % 2 == 0", {"where": "valid=Y"}),  # as the fall's scores are
    ],
)
def test_where_may_leave_out_what_was_meant(rows, options, data):
    assert for_ratings(changed(data, rows, valid=lambda _: "N"), **options).warnings == []


def test_a_school_without_teachers_is_named(data, strictly):
    (warning,) = strictly(changed(data, SCHOOL, teacher=lambda _: None)).warnings
    assert warning.code == "year-without-teachers" and "school '020' in 2025" in warning


@pytest.mark.parametrize("columns", [{}, {"weight": 1.0}, {"weight": "100%"}])
def test_links_that_are_listed_by_the_quarter_count_once(columns, data, strictly, content):
    links = pd.concat([data[LINK], *[data.query("school == '010'")[LINK]] * 3]).assign(**columns)
    roster = strictly(data.drop(columns="teacher"), links)
    assert content(roster) == content(strictly(data)) and roster.warnings == []
    assert "scaled-shares" in codes(roster.notes)


def test_links_find_students_whose_zeros_they_lost(data, content):
    links = data[LINK].assign(student=data["student"].astype(int))
    assert content(for_ratings(data, links)) == content(for_ratings(data))


def test_two_teachers_who_each_claim_the_whole_year(data):
    links = pd.concat([data[LINK], data.query("teacher == '00140'")[LINK].assign(teacher="aide")])
    assert set(for_ratings(data, links).teachers.share) == {0.5, 1}
    with pytest.raises(DataError, match="scale_shares=True"):
        lagged(data, links)
    halves = links.assign(part=1 / links.groupby(LINK[:3])["teacher"].transform("size"))
    with pytest.raises(DataError, match="weight='part'"):
        for_ratings(data, halves)


@pytest.mark.parametrize("has_teachers", [True, False])
def test_schools_of_several_districts_are_kept_apart(has_teachers, data):
    data = data.assign(district=np.where(data["school"] < "030", "A", "B"))
    data = data if has_teachers else data.drop(columns="teacher")
    numbered = data.replace({"school": {"030": "010"}})
    roster, twin = for_ratings(numbered), for_ratings(data)
    assert roster.schools.names.tolist() == ["020", "040", "A/010", "B/010"]
    assert (roster.schools.member == np.array([2, 0, 3, 1])[twin.schools.member]).all()
    assert len(roster.teachers.names) == len(twin.teachers.names)
    assert roster.warnings == [] and codes(roster.notes).count("reused-schools") == 1
    if has_teachers:  # a named model takes no column by its name, and must not merge them either
        assert len(lagged(numbered).schools.names) == 4
    moved = changed(data, "school == '010' and year == 2025", district=lambda _: "B")
    assert len(for_ratings(moved).schools.names) == 4


def test_one_school_among_many_may_serve_several_districts():
    data = school_system(per_grade=1920, years=2, grades=range(3, 5))[0]
    is_regional = (data["school"] == "E0") & (data["student"] % 2 == 0)
    roster = for_ratings(data.assign(district=data["district"].mask(is_regional, 5)))
    assert len(roster.schools.names) == 40 and "one school that serves" in " ".join(roster.notes)


@pytest.mark.parametrize("tick", ["Y", "x", 1, True])
def test_a_blank_beside_a_tick_means_no(tick, data, content):
    is_poor = data["student"].str.endswith(("1", "4", "7"))
    options = {"formula": "y ~ poor", "slopes": "poor", "compare_by": "poor"}
    ticked = data.assign(poor=pd.Series(tick, data.index, object).where(is_poor))
    roster = for_ratings(ticked, **options)
    twin = for_ratings(data.assign(poor=np.where(is_poor, "Y", "N")), **options)
    assert content(roster)[:-1] == content(twin)[:-1] and roster.warnings == []


def test_a_few_blanks_among_categories_are_unknown(data):
    sex = pd.Series(np.where(data["student"].str[-1] < "5", "F", "M")).mask(data.index % 20 == 0)
    assert for_ratings(data.assign(sex=sex), compare_by="sex").traits["sex"].levels == ("F", "M")


def test_grades_in_words(data, content):
    words = data.assign(grade=data["grade"].map({3: "THREE", 4: "Grade Four", 5: "five"}))
    assert content(for_ratings(words))[:-1] == content(for_ratings(data))[:-1]


def test_check_counts_every_score_and_speaks_of_schools(data):
    text = describe(for_ratings(data.drop(columns="teacher")))
    rows = [line.split() for line in text.splitlines()]
    assert ["math", "3", "2022", "160", "160", "0", "4", "40", "40", "40"] in rows
    assert "teacher" not in text.partition("What became of")[2]
    (row,) = (row for row in rows if row[:4] == ["020", "math", "5", "2025"])
    math = data.query("school == '020' and subject == 'math'")
    pairs = math.query("year == 2025 and grade == 5").merge(
        math.query("year == 2024"), on="student"
    )
    now = pairs["y_x"]
    assert row[4:8] == [
        "40",
        f"{now.mean():.5g}",
        f"{now.std(ddof=0):.4g}",
        f"{now.corr(pairs['y_y']):.2f}",
    ]


@pytest.mark.parametrize("seed", range(6))
def test_a_sound_district_is_neither_refused_nor_warned_of(seed, bench):
    assert bench.district_complaints(seed) == []


def test_star_is_sound(reference_dir):
    assert for_ratings(reference_dir / "data/star_math.csv", prior=2).warnings == []


@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        ("exports/two_scales.csv", "two-scales", "school '020' in 2025"),
        ("exports/other_students_ids.csv", "other-students", "2025.*IDs"),
        ("exports/where_drops_year.csv", "where-drops-year", "nothing of 2025"),
        ("exports/errors_in_logits.csv", "small-errors", "too small"),
        ("exports/two_teachers_in_a_cell.csv", "several-teachers", "00103; 00104"),
        ("exports/test_codes.csv", "test-codes", "of one grade"),
        ("ratings/room_numbers.csv.gz", "reused-numbers", r"teacher=\['school', 'teacher'\]"),
    ],
)
def test_the_reference_faults_that_are_refused(name, code, words, strictly, reference_dir):
    where = "valid=Y" if "where" in name else None
    with pytest.raises(DataError, match=words) as refused:
        strictly(reference_dir / "faults" / name, where=where)
    assert refused.value.code == code


def test_the_reference_faults_that_are_mended(strictly, content, reference_dir):
    exports, ratings = reference_dir / "faults/exports", reference_dir / "faults/ratings"
    clean = content(strictly(exports / "clean.csv"))
    for name in ("stray_next_year", "staff_zeros_lost", "grade_words"):
        assert content(strictly(exports / f"{name}.csv"))[:-1] == clean[:-1]
    blanks, twin = (
        strictly(exports / f"blank_means_no{end}.csv", compare_by=["plan", "frl"], slopes="frl")
        for end in ("", "_clean")
    )
    assert np.array_equal(blanks.teachers.slopes, twin.teachers.slopes)
    for name, title in [("plan", "plan = IEP"), ("plan", "plan = 504"), ("frl", "frl = Y")]:
        assert np.array_equal(*(each.traits[name].columns(name)[title] for each in (blanks, twin)))
    data = pd.read_csv(ratings / "clean.csv.gz", dtype={"student": str})
    quarterly = strictly(data.drop(columns="teacher"), ratings / "quarterly_links.csv.gz")
    assert content(quarterly) == content(strictly(data))
    zeros = pd.read_csv(ratings / "zero_scores.csv.gz")
    assert content(strictly(zeros)) == content(strictly(zeros.replace({"y": {0: np.nan}})))


def test_pass_and_fail_are_an_outcome(read, content, reference_dir):
    options = {"grade": "grade", "where": "subject=math", "outcome": "passed"}
    words, letters = (
        read(reference_dir / f"faults/exports/{name}.csv", **options)
        for name in ("pass_fail", "clean")
    )
    assert content(words) == content(letters)

"""Years that fail to join, wild scores and placeholders: each kind, and sound districts."""

import numpy as np
import pandas as pd
import pytest
from support import case, quiet_plug_in_fit

import jaxvam
from jaxvam.roster.describe import describe

DISTRICT = {"subject": "subject", "grade": "grade"}
LINK = ["student", "year", "subject", "teacher"]


@pytest.fixture(scope="module")
def data():
    data = jaxvam.simulate(
        "ZP",
        n_students=100,
        years=range(2021, 2025),
        grades=[1, 2, 3],
        subjects=["math", "reading"],
    ).data
    return data.assign(
        student=data["student"].map("{:06}".format), y=(500 + 50 * data["y"]).round()
    )


def codes(roster):
    return [warning.code for warning in roster.warnings]


def sound_district(seed):
    """With movers, repeaters, floors and ceilings, a year without tests and an added grade."""
    rng = np.random.default_rng(seed)
    drawn = jaxvam.simulate(
        "ZP", n_students=int(rng.choice([30, 75, 200])), years=range(2018, 2024),
        grades=[3, 4, 5, 6], subjects=["math", "reading"], leaving=rng.uniform(0, 0.35),
        missing=rng.uniform(0, 0.2), error=0.3, shared=0.1, intake=0.3, seed=seed,
    )  # fmt: skip
    data, links = drawn.data.drop(columns="teacher"), drawn.links
    tests = data.groupby(["subject", "grade"])["y"]
    z = (data["y"] - tests.transform("mean")) / tests.transform("std")
    z = z.clip(-rng.uniform(1.5, 4), rng.uniform(0.8, 3))
    centre, spread, ends = [(500, 50, (0, 999)), (50, 21, (1, 99)), (30, 12, (0, 60))][seed % 3]
    data["y"] = (centre + spread * z).round().clip(*ends).mask(data["year"] == 2020)
    held_back = rng.integers(2019, 2100, data["student"].max() + 1)[data["student"]]
    data["grade"] -= (data["year"] >= held_back) & (data["grade"] > 3)
    data = data[(data["grade"] < 6) | (data["year"] >= rng.integers(2019, 2024))]
    links = links.merge(data[LINK[:3]])
    if seed % 2:  # the first year only gives earlier scores
        links = links[links["year"] > 2018]
    if seed % 5 == 0:
        data, links = (table[table["year"] != 2020] for table in (data, links))
    return data, links


@pytest.mark.parametrize("first", [case(n, usual=n < 40) for n in range(0, 200, 20)])
def test_a_sound_district_draws_no_warning(first, read):
    found = {
        seed: read(*sound_district(seed), **DISTRICT, school="school").warnings
        for seed in range(first, first + 20)
    }
    assert {seed: warnings for seed, warnings in found.items() if warnings} == {}


@pytest.mark.parametrize(("shift", "way"), [(-1, "earlier"), (1, "later")])
@pytest.mark.parametrize("layout", ["whole", "trimmed", "one cohort"])
def test_links_that_name_the_year_otherwise(shift, way, layout, data, read):
    own = data.query("year - grade == 2020") if layout == "one cohort" else data
    links = own[LINK].assign(year=own["year"] + shift)
    links = links[links["year"].between(2021, 2024)] if layout == "trimmed" else links
    assert f"one {way} than the scores" in read(own, links, **DISTRICT).warnings[0]


def test_only_earlier_scores_may_lack_teachers(data, read):
    scores = data.assign(y=data["y"].mask(data["year"] == 2024))
    assert codes(read(scores, data.query("year > 2021")[LINK], **DISTRICT)) == []
    assert codes(read(data, data.query("grade > 1")[LINK], **DISTRICT)) == []
    (warning,) = read(data, data.query("year != 2023 or grade != 2")[LINK], **DISTRICT).warnings
    assert "2023 (grade 2) have almost no teachers" in warning


@pytest.mark.parametrize("change", ["X{}".format, lambda own: own[::-1] + "9"])
@pytest.mark.parametrize("rows", ["year == 2024", "year >= 2023", "year == 2024 and grade == 3"])
def test_ids_that_change(change, rows, data, read):
    student = data["student"].mask(data.eval(rows), data["student"].map(change))
    with pytest.raises(jaxvam.DataError, match="none are seen") as refused:
        read(data.assign(student=student), **DISTRICT, prior=1)
    warning = str(refused.value)
    assert refused.value.code == "years-not-joined"
    assert "(grade 2)" in warning and ("(grade 1)" in warning) == ("grade" not in rows)


def test_a_few_lost_zeros_are_noticed(data, read):
    is_lost = data["student"].str.endswith("00") & (data["year"] == 2024)
    student = data["student"].mask(is_lost, data["student"].str.lstrip("0"))
    (warning,) = read(data.assign(student=student), **DISTRICT).warnings
    assert "leading zeros" in warning.text and "00" not in warning.text


@pytest.mark.parametrize("spelling", ["Spring {}-{}", "{}/{} EOY", "SY {}_{} (spring)"])
def test_school_years_keep_their_gap_among_words(spelling, data, read):
    data = data.query("year != 2022")
    roster = read(data.assign(year=[spelling.format(y - 1, y) for y in data["year"]]), **DISTRICT)
    assert np.diff(roster.tests.times).tolist() == [2, 1] and roster.warnings == []


def test_an_order_of_years_that_hides_a_gap(data, read):
    data = data.query("year != 2022").replace({"year": {2021: "a", 2023: "b", 2024: "c"}})
    (warning,) = read(data, **DISTRICT, year_order="a,b,c").warnings
    assert "year_spacing=" in warning
    assert codes(read(data, **DISTRICT, year_order="a,b,c", year_spacing=[0, 2, 3])) == []


@pytest.mark.parametrize("code", [13, 20, -2])
def test_a_first_grade_under_another_code(code, data, read):
    (warning,) = read(data.replace({"grade": {1: code}}), **DISTRICT).warnings
    assert "2022 (grade 2)" in warning and "kindergarten as K or 0" in warning


@pytest.mark.parametrize("rows", ["year >= 2023", "year == 2022", "year == 2024 and grade == 3"])
def test_a_subject_that_is_renamed(rows, data, read):
    subject = data["subject"].mask(data.eval(f"subject == 'reading' and {rows}"), "ELA")
    (warning,) = read(data.assign(subject=subject), **DISTRICT).warnings
    assert "'reading' ends just when 'ELA' begins" in warning


def test_subjects_may_take_turns_or_follow_the_grade(data, read):
    for rows in ("year % 2 == 0", "grade == 3"):
        subject = data["subject"].mask(data.eval(f"subject == 'reading' and {rows}"), "science")
        assert codes(read(data.assign(subject=subject), **DISTRICT)) == []


def test_a_subject_in_other_case_is_the_same(data, read, content):
    shouted = data.assign(
        subject=data["subject"].mask(data["year"] == 2024, data["subject"].str.upper())
    )
    roster = read(shouted, data[LINK].assign(subject=data["subject"].str.title()), **DISTRICT)
    assert content(roster) == content(read(data, **DISTRICT)) and roster.warnings == []
    assert any("are one subject" in note for note in roster.notes)


ED_FI = "uri://ed-fi.org/GradeLevelDescriptor#"


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["3.3", "4.3", "5.3"], 3), ([9.3, 10.3, 11.3], 9), (["TK", "KF", "01"], -1),
        ([f"{ED_FI}Kindergarten", f"{ED_FI}First grade", f"{ED_FI}Second grade"], 0),
    ],
)  # fmt: skip
def test_grades_as_systems_write_them(labels, first, data, read):
    data = data.assign(grade=np.array(labels)[data["grade"] - 1])
    assert read(data, **DISTRICT).tests.stage_times.tolist() == [first, first + 1, first + 2]
    assert codes(read(data, subject="subject")) == ["several-cohorts"]


def test_grades_that_cannot_be_read_get_advice_that_works(data, read, refusal):
    data = data.assign(grade=np.array(["Sexta", "Quinta", "Quarta"])[data["grade"] - 1])
    assert "where=" not in refusal(data, **DISTRICT)
    (warning,) = read(data, subject="subject").warnings
    assert "'Sexta', 'Quinta', 'Quarta'" in warning and "the grades as numbers" in warning


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "options"), [("Campus ID", {}), ("x", {"school": "x"}), ("Schule", {})]
)
def test_class_numbers_that_two_schools_reuse(name, options, seed, read):
    data = jaxvam.simulate("ZP", n_students=150, mobility=0.05, seed=seed).data
    assert data["school"].nunique() == 2
    data = data.assign(teacher=data["teacher"].str[-2:].astype(int) % 3 + 1)
    (warning,) = read(data.rename(columns={"school": name}), **options).warnings
    assert f"teacher=['{name}', 'teacher']" in warning


def test_classes_that_balance_the_sexes_are_not_two_schools(read):
    student, year = np.divmod(np.arange(3 * 128), 3)
    data = pd.DataFrame(
        {"student": student, "year": year, "teacher": 1 + (student >> (1 + year)) % 4}
    )
    data = data.assign(y=np.random.default_rng(0).normal(size=len(data)), g=1 + student % 2)
    assert codes(read(data)) == []


def test_check_shows_who_went_on(data, read):
    lost = data["student"].str.endswith(("0", "1")) & (data["year"] == 2022)
    text = describe(read(data.assign(y=data["y"].mask(lost)), **DISTRICT)).partition("Each test")[2]
    rows = [line.split() for line in text.splitlines()]
    (row,) = (row for row in rows if row[:3] == ["math", "3", "2023"])
    scored = data[~lost].dropna(subset="y")
    own = scored.query("year == 2023 and grade == 3 and subject == 'math'")
    seen = own["student"].isin(scored.query("year == 2022")["student"]).mean()
    new = 1 - own["student"].isin(scored.query("year < 2023")["student"]).mean()
    assert 0.7 < seen < 0.9 and row[3:5] == [str(len(own)), f"{own['y'].mean():.5g}"]
    assert row[-3:] == ["100%", f"{seen:.0%}", f"{new:.0%}"]


@pytest.mark.parametrize(
    "options", [{}, {"standardize": "nce"}, {"formula": "np.log(y + 1) ~ C(year)"}]
)
@pytest.mark.parametrize(
    "wild", [[99999], [5120], [998, 999] * 20, [0] * 30, [0, 999, 99999], [999] * 60]
)
def test_wild_scores_are_judged_within_their_test(wild, options, data, read):
    y = data["y"].mask(
        data["subject"] == "reading", ((data["y"] - 520) / 3 + 50).clip(0, 99).round()
    )
    y[data.query("subject == 'math' and year == 2022 and grade == 2").index[: len(wild)]] = wild
    (warning,) = read(data.assign(y=y), **DISTRICT, **options).warnings
    assert warning.startswith(f"{len(wild)} score") and "missing_scores=" in warning
    assert codes(read(data.assign(y=y), **DISTRICT, **options, missing_scores={"Math": wild})) == []


def test_codes_that_are_declared_are_missing(data, read, refusal, content, tmp_path):
    coded = data.astype({"y": object})
    coded.loc[::7, "y"], coded.loc[1::7, "y"], coded.loc[2::7, "y"] = -1, "abs", "9.99e2"
    coded.to_csv(tmp_path / "scores.csv", index=False)
    expected = read(data.assign(y=data["y"].mask(data.index % 7 < 3)), **DISTRICT)
    for source, given in ((coded, [-1, "ABS", 999]), (tmp_path / "scores.csv", ["-1,ABS", "999"])):
        assert (
            read(source, **DISTRICT, missing_scores=given).scores.y.tolist()
            == expected.scores.y.tolist()
        )
    assert "missing_scores=" in refusal(coded, **DISTRICT)
    assert "no subject" in refusal(coded, **DISTRICT, missing_scores="maths=0")


@pytest.mark.parametrize(
    ("others", "teacher", "warns"),
    [
        (["Lee", "Okafor"], "TBD", True), (["T1", "T2"], "0", True), ([1042, 1043], 0, True),
        ([0, 1], -1, True), ([104200, 998877], 999999, True), (["Lee", "Ng"], "Vacant", True),
        ([1, 2], 0, False), ([97, 98], 99, False), ([9998, 10000], 9999, False),
        (["BOS", "NYA"], "TBA", False),
    ],
)  # fmt: skip
def test_teachers_who_are_placeholders(others, teacher, warns, frame, read):
    roster = read(frame.assign(teacher=np.resize([*others, teacher, others[0]], len(frame))))
    assert codes(roster) == ["placeholder-id"] * warns


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("clean", {}, []),
        ("clean", {"links": "links_autumn_year"}, ["years-not-joined"]),
        ("ids_zeros_lost", {}, ["merged-ids"]),
        ("ids_new_prefix", {}, ["years-not-joined"]),
        ("absent_is_0", {"subject": "subject", "standardize": "z"}, ["missing-code"]),
        ("codes_998_999", {}, ["missing-code"]),
        ("grades_with_term", {}, []), ("grades_with_term", {"grade": None}, ["several-cohorts"]),
        ("grades_edfi", {}, []), ("grades_edfi", {"grade": None}, ["several-cohorts"]),
        ("subject_renamed", {"subject": "subject"}, ["years-not-joined"]),
        ("kindergarten_13", {}, ["grades-not-rising"]),
    ],
)  # fmt: skip
def test_the_reference_faults(name, options, expected, reference_dir, read):
    folder, options = reference_dir / "faults/joins", {"grade": "grade"} | options
    links = options.pop("links", None)
    assert (
        codes(read(folder / f"{name}.csv", links and folder / f"{links}.csv", **options))
        == expected
    )


def test_the_reference_values(reference_dir, read):
    """From faults/joins/README.md."""
    folder, model = reference_dir / "faults/joins", {"grade": "grade", "persistence": "VP"}
    assert quiet_plug_in_fit(folder / "spring_terms.csv", **model).loglik == pytest.approx(
        -8746.011, abs=0.005
    )
    fit = quiet_plug_in_fit(folder / "clean.csv", standardize="z", **model)
    again = fit.refit(pd.read_csv(folder / "clean.csv").set_axis(fit.fitted.index)[["y"]])
    assert [fit.loglik, again.loglik["y"]] == pytest.approx([-1303.773] * 2, abs=0.005)
    for name, mended, loglik in [
        ("subject_renamed", {"subject": {"Mathematics": "MATH"}}, -5264.150),
        ("kindergarten_13", {"grade": {13: "KF"}}, -5240.206),
    ]:
        data = pd.read_csv(folder / f"{name}.csv").replace(mended)
        options = {"subject": "subject" if "subject" in data else None, "grade": "grade"}
        assert quiet_plug_in_fit(data, persistence="CP", **options).loglik == pytest.approx(
            loglik, abs=0.005
        )
    arrow = read(folder / "arrow.rds")
    assert (len(arrow.scores.y), len(arrow.teachers.names)) == (400, 20)


@pytest.mark.parametrize("name", ["star_math", "dateduc", "jsp", "vam_data", "baseball", "sgp"])
def test_real_data_draws_no_warning(name, reference_dir, read):
    links = reference_dir / f"data/{name}_links.csv"
    assert codes(read(reference_dir / f"data/{name}.csv", links if links.exists() else None)) == []

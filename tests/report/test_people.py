"""The report's ratings: the district, a school and a teacher, in a browser and in the source."""

import dataclasses
import json
import re

import pytest
from support import rows

import jaxvam
import jaxvam.report.pages
from jaxvam.errors import Message
from jaxvam.options.rating import RatingOptions

SUBJECTS = ["<b>math</b>", "reading"]
LEAST = 24  # of classes of 25, with some scores missing
AWKWARD = "</script><i>Lee</i> & {{ 7*7 }}"


@pytest.fixture(scope="module")
def data():
    data = jaxvam.simulate(
        "ZP", n_students=200, n_years=3, grades=[3, 4], subjects=SUBJECTS, recurring=True,
        groups={"school": "ZP"},
    ).data  # fmt: skip
    teacher = data["teacher"].rank(method="dense").astype(int)
    # One post has a new teacher each year, whose classes are too small to show.
    teacher = "teacher-" + teacher.astype(str) + "-" + (data["year"] * (teacher == 2)).astype(str)
    return data.assign(
        teacher=teacher.replace("teacher-1-0", AWKWARD),
        school="campus-" + data["school"].astype(str),
        student="pupil-" + data["student"].astype(str),
    )


@pytest.fixture(scope="module")
def fit(data):
    options = {"subject": "subject", "grade": "grade", "school": "school", "baseline": "teacher"}
    return jaxvam.fit(data, persistence="ZP", residual="diagonal", lasting=True, **options)


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("people") / "report.html"
    fit.report(path, min_students=LEAST)
    return path


def staff_of(data, teacher):
    school = data.loc[data["teacher"] == teacher, "school"].iloc[0]
    return school, set(data.loc[data["school"] == school, "teacher"])


def signed(value):
    return f"{value:+.3f}".replace("-", "−")


def count_sheets(page):
    return len(re.findall(rb"/Type /Page\b", page.pdf()))


def script_data(path):
    return json.loads(re.search(r'id="people">(.*?)</script>', path.read_text("utf-8"))[1])


def test_the_district_comes_first_by_subject_and_grade(fit, visit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = visit(tmp_path / "report.html").page
    titles = page.locator("h2:visible").all_inner_texts()
    assert titles[:2] == ["In short", "The district by subject and grade"]
    ratings = fit.ratings(["subject", "grade", "teacher"])
    level = ratings["level"]
    expected = []
    for subject, in_subject in level.groupby(ratings["subject"]):
        expected.append([subject])
        for grade, own in in_subject.groupby(ratings["grade"]):
            expected.append([str(grade), *(str((own == n).sum()) for n in range(1, 7))])
    assert [row[:1] + row[2:] for row in rows(page.locator("#overview"))] == expected


def test_from_the_district_to_a_school_to_a_teacher_by_keyboard(data, fit, path, visit):
    page, (school, staff) = visit(path).page, staff_of(data, AWKWARD)
    rating = fit.ratings().set_index("teacher").loc[AWKWARD]
    interval = f"{signed(rating['lower'])} to\xa0{signed(rating['upper'])}"

    def follow(name, view):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.textContent") == name:
                page.keyboard.press("Enter")
                page.wait_for_selector(f"{view} h2:focus")
                return page.locator(view)
        pytest.fail(f"the keyboard does not reach {name}")

    listed = {row[0]: row for row in rows(follow(school, "#school-view").locator(".staff"))}
    assert {name.partition("last taught")[0] for name in listed} == staff
    assert page.locator("#overview").is_hidden()
    assert listed[AWKWARD][3:5] == [signed(rating["estimate"]), interval]
    assert listed[AWKWARD][5].startswith(f"{rating['level']:.0f}, ")

    view = follow(AWKWARD, "#teacher-view")
    phrases = [f"Teacher {AWKWARD}", interval, f"Level {rating['level']:.0f} of 5", SUBJECTS[0]]
    phrases.append(f"{rating['n_students']:.0f} scored students over 3 years")
    assert [phrase for phrase in phrases if phrase not in view.inner_text()] == []
    years = fit.teacher_effects.query("teacher == @AWKWARD")
    shown = years["n_scored"] >= LEAST
    assert 0 < shown.sum() < len(years)
    # A lone small class takes another with it, and the forecasts would give both away.
    assert shown.sum() - 2 <= view.locator("circle").count() <= shown.sum()
    assert "forecast" not in view.inner_text()
    assert page.locator("b, i").count() == 0

    page.go_back()
    page.go_back()
    page.wait_for_selector("#schools a:focus")
    assert page.evaluate("document.activeElement.textContent") == school


def test_each_view_fits_a_phone_and_a_teacher_fits_a_sheet(path, visit):
    page = visit(path).page
    page.set_viewport_size({"width": 360, "height": 700})
    data = script_data(path)
    school, n_teachers = data["tiers"][1]["ids"][0], len(data["tiers"][1]["staff"][0])
    views = {"everyone": None, f"school-{school}": 2 + n_teachers, "teacher-teacher-3-0": 1}
    for address, n_sheets in views.items():
        page.evaluate(f"location.hash = '{address}'")
        view = page.locator(f"#{address.partition('-')[0]}-view")
        view.wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        table = view.locator("table").first
        assert table.bounding_box()["width"] <= view.bounding_box()["width"]
        assert n_sheets is None or count_sheets(page) == n_sheets


@pytest.mark.parametrize("whose", ["school", "teacher"])
def test_a_personal_report_holds_nobody_else(whose, data, fit, tmp_path, visit):
    teacher = "teacher-3-0"
    school, staff = staff_of(data, teacher)
    own, path = staff if whose == "school" else {teacher}, tmp_path / "report.html"
    warnings = [Message("reused-numbers", "Most IDs stand under several values of teacher-9-0.")]
    roster = dataclasses.replace(fit._record.roster, warnings=warnings)
    warned = jaxvam.Fit(dataclasses.replace(fit._record, roster=roster, warnings=warnings))
    warned.report(path, **{whose: school if whose == "school" else teacher})
    text = path.read_text("utf-8")
    assert set(re.findall(r"teacher-\d+-\d", text)) == own - {AWKWARD} and "pupil-" not in text
    assert set(re.findall(r"campus-\w+", text)) <= {school} and "warnings about the input" in text

    # Others' figures may be anything, and the page is the same.
    options, others = RatingOptions(), jaxvam.Fit(warned._record)
    standard = others.standard_ratings(options)
    for rated in (standard.overall, standard.by_grade, standard.by_year, standard.forecast):
        rated.table.loc[~rated.table["teacher"].isin(own), ["estimate", "lower", "upper"]] += 1
    standard.schools.table.loc[standard.schools.table["school"] != school, "estimate"] += 1
    others.report(tmp_path / "other.html", **{whose: school if whose == "school" else teacher})
    assert (tmp_path / "other.html").read_text("utf-8") == text

    page = visit(path).page
    title = f"School {school}" if whose == "school" else f"Teacher {teacher}"
    assert page.locator(".view:visible h2").first.inner_text() == title


def test_small_classes_are_suppressed_in_every_table(fit, tmp_path, visit):
    fit.report(path := tmp_path / "report.html", min_students=30)
    data, keys = script_data(path), ["teacher", "subject"]
    data["overall"] = data["tiers"][0]["overall"]
    for name, by in {
        "overall": ["teacher"],
        "byGrade": [*keys, "grade"],
        "byYear": [*keys, "year"],
        "forecast": keys,
    }.items():
        ratings = fit.ratings(by)
        if name == "forecast":  # those who have left have none
            ratings = fit.forecast()[by].merge(ratings)
            ratings = ratings[ratings["last_year"] == ratings["last_year"].max()]
        is_small = (ratings["n_students"] < 30).tolist()
        reasons = [data[name]["labels"]["reason"][code] for code in data[name]["reason"]]
        assert any(is_small) and all(reasons[n] for n, small in enumerate(is_small) if small)
        assert name == "forecast" or ["fewer than 30" in text for text in reasons] == is_small
        for column in data[name].keys() - {"labels", "reason", "leftIn", "year", "owner", *by}:
            assert [value is None for value in data[name][column]] == list(map(bool, reasons))
    page = visit(path).page
    page.locator("#teachers").get_by_role("link", name="teacher-2-1").click()
    page.wait_for_selector("#teacher-view:visible")
    assert "fewer than 30 scored students" in page.inner_text("#teacher-view")
    assert page.locator("#teacher-view svg").count() == 0


@pytest.mark.parametrize("model", [{"persistence": "ZP"}, {"prior": 1}])
def test_a_teacher_is_told_why_a_class_with_no_past_is_not_rated(model, data, tmp_path, visit):
    fit = jaxvam.fit(data, subject="subject", grade="grade", intervals="plug-in", **model)
    fit.report(path := tmp_path / "report.html")
    table, of_grade = visit(path), data.groupby("grade")["teacher"].last()
    assert {row[1] for row in rows(table)} == {"2", "3"}
    no_past = "ost of the students have no earlier score"
    assert [no_past in row[1] for row in rows(table.page.locator("#overview"))[1:3]] == [
        True,
        False,
    ]
    for grade, words in ((3, f"because m{no_past}"), (4, f"(1) M{no_past}")):
        page = visit(path).page
        page.locator("#teachers").get_by_role("link", name=of_grade[grade], exact=True).click()
        page.wait_for_selector("#teacher-view:visible")
        text = page.inner_text("#teacher-view")
        assert words in text and ("Level" in text) == (grade == 4)


def test_whose_report_must_be_clear(fit, tmp_path):
    for whose, complaint in [
        ({"school": "campus-1", "teacher": AWKWARD}, "one school or for one teacher"),
        ({"teacher": "nobody"}, "no teacher 'nobody'"),
    ]:
        with pytest.raises(jaxvam.DataError, match=complaint):
            fit.report(tmp_path / "report.html", **whose)
    roster = fit._record.roster
    roster = dataclasses.replace(roster, options=dataclasses.replace(roster.options, school=None))
    with pytest.raises(jaxvam.DataError, match="name their column with school="):
        jaxvam.Fit(dataclasses.replace(fit._record, roster=roster)).report(tmp_path / "r", school=1)


def test_schools_pages_have_an_index_that_names_no_teacher(fit, data, path, browser, tmp_path):
    names = {"campus-S1": AWKWARD, "campus-S2": "Hill", "campus-S3": "Dale"}
    fit.report(tmp_path, each="school", min_students=LEAST, names=names)
    page, whole = browser.new_page(), browser.new_page()
    page.goto((tmp_path / "index.html").as_uri())
    whole.goto(path.as_uri())
    listed = rows(page.locator("#schools"))
    assert sorted(row[1:] for row in listed) == sorted(
        r[1:] for r in rows(whole.locator("#schools"))
    )
    assert len(listed) == data["school"].nunique() and not re.search(r"teacher-\d", page.content())
    page.get_by_role("link", name=AWKWARD).click()
    assert AWKWARD in page.locator("#school-view h2").first.inner_text()
    page.close()
    whole.close()


def test_a_state_s_report_lists_schools_alone(fit, data, path, visit, tmp_path, monkeypatch):
    monkeypatch.setattr(jaxvam.report.pages, "MOST_LISTED", 5)
    fit.report(state := tmp_path / "state.html", min_students=LEAST)
    page = visit(state).page
    assert len(rows(page.locator("#schools"))) == data["school"].nunique()
    assert "--each school" in page.locator("#schools").inner_text()
    assert page.locator("#trust").is_visible() and not page.locator("#teachers, .listing").count()
    assert "teacher-3" not in page.locator("#people").text_content()
    targets = page.eval_on_selector_all("#everyone-view nav a", "all => all.map(a => a.hash)")
    assert targets and all(page.locator(target).count() for target in targets)

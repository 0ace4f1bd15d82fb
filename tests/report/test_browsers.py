"""Pages of an awkward district, in Chromium and in Firefox: on screen, on a phone and on paper."""

import dataclasses
import datetime
import io
import json
import re
import shutil
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
from browsers import ChromiumTab, firefox_tab
from pypdf import PdfReader
from support import quiet_plug_in_fit

import jaxvam
from jaxvam.errors import Message
from jaxvam.options.rating import RatingOptions

pytestmark = pytest.mark.slow

SUBJECTS = ["math", "reading", "science", "Social Studies and Citizenship"]
YEARS = [f"{year}-{year + 1}" for year in range(2016, 2024)]
LONG = "María de los Ángeles Wolfeschlegelsteinhausenbergerdorff-Featherstonehaugh"
SHARED, FORMER, PLAIN = "T 7/#%", "T-former", "T-plain"
NAMES = {SHARED: "Mary O’Keeffe", FORMER: LONG, PLAIN: "<b>Lee</b>"}
SCHOOLS = {"S1": "Álamo Heights", "S2": "Zavala"}


@pytest.fixture(scope="module")
def data():
    data = jaxvam.simulate(
        "ZP", n_students=100, years=range(8), grades=[3, 4], subjects=SUBJECTS, recurring=True,
        missing=0,
    ).data  # fmt: skip
    post = data["teacher"].rank(method="dense").astype(int)
    first, second, third = post[data["grade"] == 4].unique()[:3]
    teacher = ("T-" + post.astype(str)).mask(post == first, SHARED).mask(post == third, PLAIN)
    school = np.where(post.isin([first, second, third]), "S1", "S2")
    return data.assign(
        teacher=teacher.mask((post == second) & (data["year"] < 4), FORMER),
        school=np.where((post == first) & (data["student"] % 2 == 0), "S2", school),
        student="pupil-" + data["student"].astype(str),
        year=np.array(YEARS)[data["year"]],
        y=500 + 40 * data["y"],
    )


@pytest.fixture(scope="module")
def fit(data):
    return quiet_plug_in_fit(
        data, subject="subject", grade="grade", school="school", persistence="ZP",
        residual="diagonal", across_subjects="independent", lasting=True, baseline="teacher",
    )  # fmt: skip


@pytest.fixture(scope="module")
def names(data):
    return [{name: name for name in data["teacher"]} | NAMES, SCHOOLS]


@pytest.fixture(scope="module")
def path(fit, names, tmp_path_factory):
    path = tmp_path_factory.mktemp("pages") / "report.html"
    fit.report(path, names=names, title="Growth <i>2023</i>")
    return path


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def tab(request, tmp_path_factory):
    if request.param == "chromium":
        yield ChromiumTab(request.getfixturevalue("browser").new_page())
        return
    if (program := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        pytest.skip("firefox is not on PATH")
    with firefox_tab(program, tmp_path_factory.mktemp("firefox")) as found:
        yield found


def show(tab, path, kind="", whose="", width=1000):
    tab.resize(width)
    tab.open(path.as_uri() + f"#{kind}-{quote(whose, safe='')}" * bool(kind))


def each(tab, selector, value="e.textContent"):
    """Of the elements that are shown."""
    found = f"[...document.querySelectorAll({json.dumps(selector)})]"
    return tab.run(f"{found}.filter(e => e.getClientRects().length).map(e => {value})")


def rows(tab, selector):
    return each(tab, f"{selector} tbody tr", "[...e.cells].map(cell => cell.textContent)")


def enter(tab, selector, value, event):
    change = f"e.value = {json.dumps(value)}, e.dispatchEvent(new Event('{event}'))"
    assert each(tab, selector, f"({change})")


def sheets(tab, landscape=False):
    pages = PdfReader(io.BytesIO(tab.pdf(landscape))).pages
    return ["".join(page.extract_text().split()) for page in pages]


def figures(row, decimals=1):
    estimate, lower, upper = (
        f"{row[name]:+.{decimals}f}".replace("-", "−").replace("+0.0", "0.0").replace("−0.0", "0.0")
        for name in ("estimate", "lower", "upper")
    )
    return [estimate, f"{lower} to\xa0{upper}"]


def test_every_year_and_forecast_is_written_out(fit, path, tab):
    show(tab, path, "teacher", PLAIN)
    years, ahead = fit.ratings(["teacher", "subject", "year"]), fit.forecast()
    ratings = pd.concat([years, ahead]).query("teacher == @PLAIN")
    ratings = ratings.sort_values("subject", kind="stable").to_dict("records")
    found = rows(tab, ".years")
    assert [row[0] for row in found] == [*YEARS, "2024-2025"] * 4
    clear = [
        n
        for n, r in enumerate(ratings)
        if min(abs(r[k]) for k in ("estimate", "lower", "upper")) > 0.05
    ]
    assert len(clear) > 28 and [found[n][2:] for n in clear] == [figures(ratings[n]) for n in clear]


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_no_label_crosses_its_plots_edge_or_a_line(scale, fit, tab, tmp_path):
    record = fit._record
    years = (
        pd.Index([f"WWW school year {year}" for year in YEARS])
        if scale != 1
        else record.roster.tests.years
    )
    roster = record.roster
    roster = dataclasses.replace(roster, tests=dataclasses.replace(roster.tests, years=years))
    other = jaxvam.Fit(dataclasses.replace(record, roster=roster))
    standard = other.standard_ratings(RatingOptions())
    for rated in (standard.by_year, standard.forecast):
        rated.table[["estimate", "lower", "upper"]] *= scale
    other.report(tmp_path / "page.html", teacher=PLAIN)
    show(tab, tmp_path / "page.html", width=320)
    box = "e => (b => [b.x, b.y, b.x + b.width, b.y + b.height])(e.getBBox())"
    plots = each(
        tab, ".years svg",
        f"[e.viewBox.baseVal.width, e.viewBox.baseVal.height, ...['text', 'path'].map("
        f"tag => [...e.querySelectorAll(tag)].map({box}))]",
    )  # fmt: skip
    assert len(plots) == 4
    for width, height, labels, lines in plots:
        labels, others = np.array(labels), np.array(labels + lines)
        assert len(labels) > 4 and labels.min() >= 0 and np.all(labels[:, 2:] <= [width, height])
        meet = (labels[:, None, :2] < others[:, 2:]) & (labels[:, None, 2:] > others[:, :2])
        assert meet.all(2).sum() == len(labels)  # each meets itself alone


def test_an_interval_keeps_its_side_of_zero(fit, tab, tmp_path):
    other, near = jaxvam.Fit(fit._record), {"lower": -27.8, "upper": -0.004}
    other.teacher_effects = fit.teacher_effects.assign(**near)
    other.standard_ratings(RatingOptions()).overall.table[list(near)] = list(near.values())
    other.report(tmp_path / "page.html")
    show(tab, tmp_path / "page.html")
    assert rows(tab, "#listing-1")[0][-2:] == ["−27.8 to\xa0−0.004", "below"]
    assert rows(tab, "#teachers")[0][4] == "−27.8 to\xa0−0.004"


def test_levels_speak_of_evidence_and_follow_the_cuts(fit, path, tab, tmp_path):
    show(tab, path)
    assert not any("above" in text or "below" in text for text in each(tab, "td.level"))
    fit.report(tmp_path / "page.html", cuts=[-2, 2], years="last")
    show(tab, tmp_path / "page.html")
    words = {1: "1, clearly less", 2: "2, no clear difference", 3: "3, clearly more"}
    ratings = fit.ratings(years="last", cuts=[-2, 2]).set_index("teacher")
    shown = dict(zip(each(tab, "#teachers tbody a"), each(tab, "#teachers td.level"), strict=True))
    assert shown == ratings["level"].map(words).to_dict() and FORMER not in shown
    assert f"Ratings of year {YEARS[-1]}." in each(tab, "header")[0]


def test_the_menus_agree_with_the_rows_after_back(path, tab):
    (path.parent / "other.html").write_text("<p>Elsewhere")
    show(tab, path)
    enter(tab, "#listing-1 select[name=year]", "2", "change")
    tab.leave_and_return((path.parent / "other.html").as_uri())
    tab.wait_for("document.querySelector('#listing-1 tbody tr')")
    (chosen,) = each(tab, "#listing-1 select[name=year]", "e.value")
    assert {row[1] for row in rows(tab, "#listing-1")} == {YEARS[int(chosen or 0)]}


def test_back_keeps_the_keyboards_place_and_an_address_holds_an_id(fit, path, tab, tmp_path):
    show(tab, path)
    links = ["#school-S1", f"#teacher-{quote(SHARED, safe='')}"]
    for link, view in zip(links, ("school", "teacher"), strict=True):
        assert each(tab, f'a[href="{link}"]', "e.focus()")
        tab.press_enter()
        tab.wait_for(f"document.activeElement.matches('#{view}-view h2')")
    for link in reversed(links):
        tab.run("history.back()")
        tab.wait_for(f"document.activeElement.getAttribute('href') === '{link}'")
    fit.report(tmp_path / "school.html", school="S2")
    show(tab, tmp_path / "school.html", "teacher", SHARED)
    assert each(tab, "h2 .name") == [SHARED] and each(tab, "#lost") == []
    show(tab, tmp_path / "school.html", "teacher", PLAIN)
    assert PLAIN in each(tab, "#lost")[0] and each(tab, "h2 .name") == ["S2"]


@pytest.mark.parametrize("query", ["o'keeffe", "O’KEEFFE", "alamo heights"])
def test_search_is_by_any_apostrophe_and_by_school(query, data, path, tab):
    show(tab, path)
    enter(tab, "#teachers input", query, "input")
    staff = set(data.loc[data["school"] == "S1", "teacher"]) if " " in query else {SHARED}
    found = each(tab, "#teachers tbody a", "decodeURIComponent(e.hash.slice(9))")
    assert sorted(found) == sorted(staff)


def test_a_school_stands_beside_the_district_and_shares_a_teacher(fit, path, tab):
    ratings, levels = fit.ratings("school").set_index("school"), fit.ratings()["level"]
    for school, name in SCHOOLS.items():
        show(tab, path, "school", school)
        own, district = rows(tab, ".own")
        assert [own[0], *own[3:5]] == [f"School {name} ({school})", *figures(ratings.loc[school])]
        assert district[:2] == ["The district", f"{fit.students()['student'].nunique():,}"]
        tally = each(tab, ".tally tbody tr:last-child td", "e.firstChild.data")
        assert list(map(int, tally)) == [len(levels), *np.bincount(levels, minlength=6)[1:], 0]
        assert f"{NAMES[SHARED]} ({SHARED})" in each(tab, ".staff a")
    show(tab, path, "teacher", SHARED)
    assert each(tab, ".whereabouts") == ["School Álamo Heights (S1), Zavala (S2)"]


@pytest.mark.parametrize("view", [(), ("school", "S1"), ("teacher", FORMER), ("teacher", SHARED)])
def test_nothing_is_cut_on_a_narrow_phone(view, path, tab):
    show(tab, path, *view, width=320)
    assert tab.run("document.documentElement.scrollWidth") <= 320
    tables = ":is(.ratings, .years, .tally, .counts) :is(th, td)"
    edges = each(tab, tables, "[e.getBoundingClientRect().right, e.scrollWidth - e.clientWidth]")
    assert len(edges) > 20 and np.all(np.max(edges, 0) <= [320 - 11, 1])
    if "teacher" not in view:
        assert each(tab, ".former") == [f"last taught {YEARS[3]}"]


def test_the_printed_district_has_all_teachers_and_a_school_how_to_read(data, path, tab):
    show(tab, path)
    listed = "".join(sheets(tab)).partition("Allteachers")[2].partition("Howtoread")[0]
    assert all(name.replace(" ", "") in listed for name in data["teacher"].unique())
    show(tab, path, "school", "S1")
    printed, staff = sheets(tab), data.loc[data["school"] == "S1", "teacher"].nunique()
    assert sum("Howtoreadthisreport" in sheet for sheet in printed) == 1
    assert ["Beforeyourelyonit" in sheet for sheet in printed][-staff - 1 :] == [False] + [
        True
    ] * staff


def test_a_teacher_fits_a_sheet_and_any_further_one_is_named(fit, path, tab, tmp_path):
    show(tab, path, "teacher", PLAIN)
    assert len(sheets(tab)) == 1
    fit.report(tmp_path / "page.html", teacher=PLAIN, years=YEARS[-3:], subjects=SUBJECTS[:2])
    show(tab, tmp_path / "page.html")
    assert len(sheets(tab, landscape=True)) == 1
    fit.report(tmp_path / "page.html", teacher=PLAIN, years="last", students=True)
    show(tab, tmp_path / "page.html")
    printed = sheets(tab, landscape=True)
    assert len(printed) > 2 and all(PLAIN in sheet and "Private:" in sheet for sheet in printed)


def test_the_banners_show_in_every_view_and_on_paper(fit, tab, tmp_path):
    record = fit._record
    failed = dataclasses.replace(
        record,
        estimates=dataclasses.replace(record.estimates, converged=False),
        warnings=[Message("out-of-steps", "Raise <max_iter>.")],
    )
    jaxvam.Fit(failed).report(tmp_path / "page.html")
    for view in [(), ("school", "S1"), ("teacher", PLAIN)]:
        show(tab, tmp_path / "page.html", *view)
        assert "did not converge" in each(tab, "main > .alarm")[0]
        assert each(tab, "#warnings li") == ["Raise <max_iter>."]
    (printed,) = sheets(tab)  # of four subjects and eight years
    assert "didnotconverge" in printed and "Raise<max_iter>." in printed


def test_names_and_students_appear_only_where_asked_and_stay_text(
    data, fit, names, path, tab, tmp_path
):
    show(tab, path, "teacher", PLAIN)
    assert each(tab, "h1, h2 .name") == ["Growth <i>2023</i>", f"<b>Lee</b> ({PLAIN})"]
    assert tab.run("document.querySelectorAll('b, i').length") == 0
    (written,) = each(tab, "time")
    assert (datetime.date.today() - datetime.date.fromisoformat(written)).days in (0, 1)
    assert "pupil-" not in path.read_text("utf-8")

    roster, page = fit._record.roster, tmp_path / "page.html"
    roster = dataclasses.replace(roster, students="<i>" + roster.students)
    marked = jaxvam.Fit(dataclasses.replace(fit._record, roster=roster))
    marked.report(page, teacher=PLAIN, names=names, students=True, years="last")
    show(tab, page)
    own = data[(data["teacher"] == PLAIN) & (data["year"] == YEARS[-1])]
    expected = zip("<i>" + own["student"], own["y"].map("{:.1f}".format), strict=True)
    listed = [(row[0], row[1]) for row in rows(tab, ".students") if len(row) > 1]
    assert sorted(listed) == sorted(expected)
    assert tab.run("document.querySelectorAll('b, i').length") == 0
    text = page.read_text("utf-8")
    assert text.count("pupil-") == len(own) and "Keeffe" not in text and "Zavala" not in text
    fit.report(page)
    assert "Keeffe" not in page.read_text("utf-8")


def text_of(tab):
    return tab.run("document.body.innerText")


def test_schools_without_teachers_are_listed_by_district(schools_fit, tab, tmp_path):
    names = [pd.DataFrame({"school": ["7"], "name": "Elm"}), {"North": "Northfield"}]
    rules = {"weights": {"last": 3, "last-1": 1}, "min_effect": 0.4}
    with pytest.warns(jaxvam.FitWarning, match="names= has none for (7 schools|1 district)"):
        schools_fit.report(path := tmp_path / "report.html", names=names, **rules)
    schools = schools_fit.ratings(**rules).set_index("school")
    show(tab, path)
    for_readers = text_of(tab).partition("For the statistician\n\n")[0].partition("Input rows")[0]
    phrases = ["Scores in math are not rated", "'wild-score'", "2023 has the weight 3", "least 0.4"]
    phrases.append("Scores in reading are set against these earlier tests")
    assert [phrase for phrase in phrases if phrase not in for_readers] == []
    assert "teacher" not in for_readers.lower()
    assert each(tab, "#districts tbody a") == ["Northfield (North)", "South"]
    assert "lean towards year groups of stronger students?" in each(tab, "#in-short")[0]
    for query, found in {"School 7": ["Elm (7)"], "district northfield": list("1234")}.items():
        enter(tab, "#schools input", query, "input")
        assert each(tab, "#schools tbody a") == found
    show(tab, path, "district", "South")
    south = schools_fit.ratings("district", **rules).iloc[1]
    assert rows(tab, ".own")[0][3:5] == figures(south, 2)
    assert each(tab, ".staff a") == ["5", "17", "70", "Elm (7)"] and "teacher" not in text_of(tab)
    show(tab, path, "school", "7")
    assert each(tab, "[data-field=estimate], [data-field=range]") == figures(schools.loc["7"], 2)
    assert tab.run("document.title") == "School Elm (7) – Value-added report"
    assert "2024, forecast" in each(tab, ".years svg", "e.getAttribute('aria-label')")[0]
    (printed,) = sheets(tab)
    assert "averageschool" in printed and "wild-score" in printed and "eacher" not in printed

    schools_fit.report(tmp_path / "pages", each="school", students=True)
    show(tab, tmp_path / "pages" / "index.html")
    assert [row[0] for row in rows(tab, "#schools")] == ["1", "2", "3", "4", "5", "7", "17", "70"]
    assert "teacher" not in text_of(tab).lower()
    show(tab, tmp_path / "pages" / "school-7.html", width=320)
    assert each(tab, "h2") == ["Warnings", "School 7"] and "teacher" not in text_of(tab).lower()
    with pytest.raises(jaxvam.DataError, match="no teachers. Ask for the page of a school or a"):
        schools_fit.report(tmp_path / "pages", each="teacher")


def test_a_districts_page_leads_to_its_own_schools_and_teachers(teachers_fit, tab, tmp_path):
    teachers_fit.report(tmp_path, each="district")
    show(tab, tmp_path / "index.html")
    assert each(tab, "#districts a", "e.getAttribute('href')")[0] == "district-North.html"
    show(tab, path := tmp_path / "district-North.html")
    assert each(tab, "h2")[0] == "District North" and each(tab, ".inner a") == ["1", "2", "3", "4"]
    show(tab, path, "school", "2")
    assert each(tab, ".staff a") == ["T-new", *(f"T{number}" for number in range(6, 12))]
    assert each(tab, ".outer a") == ["District North"]
    source = path.read_text("utf-8")
    assert "South" not in source and max(map(int, re.findall(r'"T(\d+)"', source))) == 23


@pytest.fixture(scope="module")
def region_path(teachers_fit, region, tmp_path_factory):
    path = tmp_path_factory.mktemp("region") / "report.html"
    names = {name: name for name in region["teacher"]}
    names |= {"T2": "Smith, Mary", "T4": "Łukasz Søndergård", "T5": "Mary Jones"}
    teachers_fit.report(path, names=names)
    return path


def test_search_takes_names_in_any_order_and_a_school_by_its_number(region_path, tab):
    show(tab, region_path)
    in_school = ["T-few", *(f"T{number}" for number in range(30, 36))]
    for query, teachers in {
        "Mary Smith": ["T2"],
        "lukasz sondergard": ["T4"],
        "School 7": in_school,  # and not those of schools 17 and 70, nor teacher T7
        "mary school 1": ["T2", "T5"],
    }.items():
        enter(tab, "#teachers input", query, "input")
        assert sorted(each(tab, "#teachers tbody a", "e.hash.slice(9)")) == teachers
    enter(tab, "#schools input", "School 7", "input")
    assert each(tab, "#schools tbody a") == ["7"]
    enter(tab, "#listing-1 input", "School 7", "input")
    assert {row[4] for row in rows(tab, "#listing-1")} == {"7"}


def test_a_school_lists_everyone_with_the_true_reason(teachers_fit, region_path, tab):
    listed = {}
    for school in ("2", "3", "4", "5", "7"):
        show(tab, region_path, "school", school)
        listed |= dict(zip(each(tab, ".staff a"), rows(tab, ".staff"), strict=True))
        assert tab.run("document.title") == f"School {school} – Value-added report"
    assert "no earlier score" in listed["T6"][1] and "fewer than 10 scored" in listed["T-few"][1]
    assert "none of the students has a score" in listed["T21"][1] and "T27" in listed
    assert [row[0] for row in listed.values() if "last taught" in row[0]] == ["T9last taught 2022"]
    show(tab, region_path, "teacher", "T22")  # who has 22 students in each year
    assert "fewer than 10 of the students have the earlier" in each(tab, ".footnotes")[0].lower()
    assert tab.run("document.title") == "Teacher T22 – Value-added report"
    show(tab, region_path, "teacher", "T9")
    assert "forecast" not in text_of(tab) and "last taught 2022" in text_of(tab)
    show(tab, region_path)
    assert "1 of the 50 had no students in 2023" in each(tab, "#former")[0]


def test_a_board_is_told_which_way_ratings_lean(teachers_fit, region_path, tab, tmp_path):
    show(tab, region_path)
    for_board = " ".join(each(tab, "#in-short, #trust h3, #trust .answer"))
    assert "lean towards classes of stronger students?" in each(tab, "#in-short")[0]
    assert not re.search(r"tilt|typical step|±|=|deviation", for_board)
    assert "±" in each(tab, "#trust details")[0]
    texts = tab.run("[...document.images].map(image => image.alt)")
    assert len(set(texts)) == len(texts) > 10 and all(re.search(r"from \S*\d", t) for t in texts)

    leaning = jaxvam.Fit(teachers_fit._record)
    lean = {"estimate": -0.5, "std_error": 0.05, "n_clusters": 40}
    leaning.cheap_checks = [
        dataclasses.replace(check, **lean) if check.name == "tilt" else check
        for check in teachers_fit.cheap_checks
    ]
    leaning.report(tmp_path / "page.html", teacher="T2")
    show(tab, tmp_path / "page.html")
    (warning,) = each(tab, "#warnings li")
    assert warning.startswith("Ratings are clearly higher for classes of weaker students.")
    labels = each(tab, ".years svg", "e.getAttribute('aria-label')")
    assert rows(tab, ".years")[1][2] in labels[0] and "2024, forecast" in labels[0]


@pytest.mark.parametrize(("model", "whose"), [("teachers_fit", "T4"), ("schools_fit", "7")])
def test_a_private_page_needs_no_script_and_fits_a_phone(model, whose, browser, request, tmp_path):
    fit = request.getfixturevalue(model)
    rated = fit.ratings().columns[0]
    fit.report(tmp_path / "page.html", students=True, **{rated: whose})
    context = browser.new_context(java_script_enabled=False, viewport={"width": 320, "height": 700})
    tab = ChromiumTab(context.new_page())
    tab.open((tmp_path / "page.html").as_uri())
    rating = figures(fit.ratings().set_index(rated).loc[whose], 2)
    assert each(tab, "[data-field=estimate], [data-field=range]") == rating
    assert each(tab, ".pooled [data-step=estimate] td") == rating[:1]
    assert len(each(tab, ".cards caption")) == len(fit.steps(whose)) - 1
    edges = each(tab, ":is(.students, .steps) :is(th, td)", "e.getBoundingClientRect().right")
    assert max(edges) <= 320 and "Not counted" in text_of(tab) and "=" not in text_of(tab)
    by_test = each(tab, ".students tbody", "[...e.rows].slice(1).map(r => +r.cells[0].innerText)")
    assert all(ids == sorted(ids) for ids in by_test)
    assert any(ids != sorted(ids, key=str) for ids in by_test)
    context.close()

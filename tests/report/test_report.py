"""The report: what it holds, what it keeps out, and how it behaves in a browser."""

import copy
import dataclasses
import json
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import rows

import jaxvam
from jaxvam.errors import Message, Private
from jaxvam.families.reading import read_roster
from jaxvam.inference.posterior import Posterior
from jaxvam.options.reading import ReadOptions
from jaxvam.report import privacy
from jaxvam.report.tables import for_script
from jaxvam.results.record import FitRecord

SCHOOLS = {"school": "ZP"}
AWKWARD = ["</script><b>Lee</b>", "<!--<script>", 'O\'Neil & "Co"', "{{ 7*7 }}", "Zoë 李", "$x^$"]
MIN_STUDENTS = 24  # of classes of 25, with some scores missing


@pytest.fixture(scope="module")
def fit():
    data = jaxvam.simulate(n_students=600, groups=SCHOOLS).data
    names = dict(zip(data["teacher"].unique(), AWKWARD, strict=False))
    data = data.assign(
        teacher=data["teacher"].replace(names),
        student="pupil-" + data["student"].astype(str),
        **{"<i>unused</i>": 0},
    )
    return jaxvam.fit(data, groups=SCHOOLS, baseline="teacher")


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path, min_students=MIN_STUDENTS)
    return path


def search(table, text):
    table.get_by_role("searchbox").fill(text)
    return rows(table)


def printed(table):
    table.page.evaluate("dispatchEvent(new Event('beforeprint'))")
    return table.locator("tbody tr").count(), table.get_by_role("status").inner_text()


def written(fit, folder, min_students=MIN_STUDENTS):
    fit.report(folder / "other.html", min_students=min_students)
    return (folder / "other.html").read_text("utf-8")


def current(fit):
    return fit.teacher_effects.query("years_since == 0")


def test_search_sort_and_turn_pages(fit, path, visit):
    table, shown = visit(path), current(fit).query("n_scored >= @MIN_STUDENTS")
    first_page = rows(table)
    table.get_by_role("button", name="Next").click()
    assert len(rows(table)) == 25 and not any(row in first_page for row in rows(table))

    for extreme, verdict in [("idxmin", "below"), ("idxmax", "above")]:
        table.get_by_role("button", name="Effect").click()
        teacher = shown.loc[getattr(shown["estimate"], extreme)()]
        figures = teacher[["estimate", "std_error", "lower", "upper"]]
        estimate, error, lower, upper = (f"{x:.3f}".replace("-", "−") for x in figures)
        labels = map(str, teacher[["teacher", "year", "school", "n_scored"]])
        expected = [*labels, estimate, error, f"{lower} to\xa0{upper}", verdict]
        assert rows(table)[0] == expected
    assert search(table, teacher["teacher"].lower()) == [expected]
    assert search(table, "nobody") == []
    search(table, "")
    table.get_by_role("combobox", name="Year").select_option(label="2")
    assert [row[1] for row in rows(table)] == ["2"] * 24


def test_plots_load_and_groups_are_listed_on_a_phone(fit, path, visit):
    page = visit(path).page
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 14
    assert len(rows(page.locator("#listing-2"))) == len(fit.group_effects["school"])


def test_a_districts_table_is_narrowed_by_subject_and_grade(tmp_path, visit):
    subjects = ["<b>math</b>", "$reading_$"]
    data = jaxvam.simulate("ZP", n_students=200, n_years=2, grades=[3, 4], subjects=subjects).data
    fit = jaxvam.fit(data, persistence="ZP", subject="subject", grade="grade")
    fit.report(tmp_path / "report.html")
    table = visit(tmp_path / "report.html")
    for name, label in {"subject": subjects[0], "grade": "4", "year": "2"}.items():
        table.locator(f"select[name={name}]").select_option(label=label)
    chosen = fit.teacher_effects.query("subject == @subjects[0] and grade == 4 and year == 2")
    shown = {row[0]: row[5] for row in rows(table)}
    estimates = chosen["estimate"].map("{:.3f}".format).str.replace("-", "−")
    assert len(shown) == 8 and shown == dict(zip(chosen["teacher"], estimates, strict=True))
    assert table.page.locator("b:text-is('math')").count() == 0
    for width in (1100, 360):
        table.page.set_viewport_size({"width": width, "height": 700})
        assert table.locator("table").bounding_box()["width"] <= table.bounding_box()["width"]


def test_awkward_names_show_as_text(path, visit):
    table = visit(path)
    assert [search(table, name)[0][0] for name in AWKWARD] == AWKWARD
    assert search(table, "zoe")[0][0] == "Zoë 李"
    assert "<i>unused</i>" in table.page.inner_text("#checks")
    assert table.page.locator("b, i").count() == 0


@pytest.mark.filterwarnings("ignore::jaxvam.FitWarning")
@pytest.mark.parametrize("name", ["</script>é\u2028", "</script>\udce9"])
def test_a_scripts_data_keeps_any_name(name):
    text = for_script({"name": [name], "value": [0.1, None]}).encode()
    assert b"<" not in text
    assert json.loads(text) == {"name": [name], "value": [0.1, None]}


def test_the_reference_names_show_as_text(reference_dir, visit, tmp_path):
    source = reference_dir / "cases" / "awkward_names.csv"
    jaxvam.fit(source, persistence="VP", baseline="teacher").report(tmp_path / "report.html")
    table = visit(tmp_path / "report.html")
    assert search(table, "7")[0][0] == "7"
    search(table, "")
    printed(table)
    names = pd.read_csv(source, dtype=str, keep_default_na=False)["teacher"]
    assert sorted(row[0] for row in rows(table)) == sorted(set(names))


def test_printing_lists_every_teacher_and_marks_the_suppressed(fit, path, visit):
    table = visit(path)
    assert printed(table) == (72, "Rows 1 to 72 of 72.")
    small = current(fit).query("n_scored < @MIN_STUDENTS")["teacher"]
    blank = [row[0] for row in rows(table) if row[3:] == ["", "", "", "", "suppressed"]]
    assert len(small) and sorted(blank) == sorted(small)


def test_100_000_teachers(fit, visit, tmp_path):
    large, estimate = copy.copy(fit), np.random.default_rng(0).normal(size=100_000)
    number = np.arange(len(estimate))
    columns = {"teacher": [f"T{n}" for n in number], "year": 1 + number % 3, "estimate": estimate}
    columns["baseline"] = False
    large.teacher_effects = pd.DataFrame(columns).assign(
        std_error=0.5, lower=estimate - 1, upper=estimate + 1, n_scored=30, years_since=0
    )
    assert len(written(large, tmp_path)) < 6_000_000
    table = visit(tmp_path / "other.html")
    table.get_by_role("button", name="Effect").click()
    assert len(rows(table)) == 25 and rows(table)[0][0] == f"T{estimate.argmin()}"
    assert [row[0] for row in search(table, "T76543")] == ["T76543"]
    search(table, "")
    count, status = printed(table)
    assert count == 5000 and "The other 95,000 are not printed" in status


def test_suppressed_figures_leave_no_trace(fit, path, tmp_path):
    changed, table = copy.copy(fit), fit.teacher_effects.copy()
    small = table["n_scored"] < MIN_STUDENTS
    table.loc[small, ["estimate", "std_error", "lower", "upper"]] += 5
    table.loc[small, "n_scored"] = 1
    changed.teacher_effects = table
    assert written(changed, tmp_path) == path.read_text("utf-8")


def test_the_file_records_its_origin_and_names_no_student(fit, path):
    text = path.read_text("utf-8")
    expected = [
        fit._record.roster.origin.digest,
        f"jaxvam&nbsp;{jaxvam.__version__}",
        "max_iter=1000",
    ]
    expected += ["missing at random", "not proof", "default-src &#39;none&#39;"]
    assert [phrase for phrase in expected if phrase not in text] == []
    assert "pupil-" not in text and "did not converge" not in text


def test_a_loaded_fit_needs_no_engine_and_ignores_the_users_style(fit, path, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit")
    monkeypatch.delattr(Posterior, "engine")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert written(jaxvam.load(tmp_path / "fit"), tmp_path) == path.read_text("utf-8")


def test_failure_and_warnings_come_first(fit, tmp_path):
    record = fit._record
    of_input = Message("odd", "A message about ", Private("pupil-7", "a student"), ".")
    failed = jaxvam.Fit(
        dataclasses.replace(
            record,
            estimates=dataclasses.replace(record.estimates, converged=False),
            roster=dataclasses.replace(record.roster, warnings=[of_input]),
            warnings=[of_input, Message("out-of-steps", "Raise <max_iter>.")],
        )
    )
    top = written(failed, tmp_path).partition('id="reading"')[0]
    assert "The fit did not converge" in top and "Raise &lt;max_iter&gt;." in top
    assert "A message about a student." in top and "pupil-7" not in top
    assert "did not converge" in failed._repr_html_()
    assert "Raise &lt;max_iter&gt;." in failed._repr_html_()


def test_a_fit_shows_as_tables_in_a_notebook(fit):
    html = fit._repr_html_()
    share = fit.variance_shares().iloc[0, 0]
    assert f"{fit.loglik:.4f}" in html and "C(year)[3]" in html and f"<td>{share:.1%}</td>" in html


def test_a_missing_folder_is_refused(fit, tmp_path):
    with pytest.raises(jaxvam.DataError, match="Cannot write"):
        fit.report(tmp_path / "absent" / "report.html")


def pupils():
    data = jaxvam.simulate(n_students=100, missing=0, slopes="x").data
    return data.assign(student="pupil-" + data["student"].astype(str))


@pytest.mark.parametrize("as_file", [False, True])
def test_messages_about_the_input_lose_their_examples(as_file, tmp_path):
    data = pupils().assign(z=np.arange(300.0))
    data.loc[0, "y"], data.loc[3, "x"], data.loc[6, "z"] = -999, np.nan, np.nan
    data.loc[9:11, "student"], data.loc[12:14, "student"] = "PUPIL-1", "unknown"
    data.loc[15:17, "student"] = "pupil-é"
    extra = [data.loc[[20]].assign(school="elsewhere"), data.loc[[23]].assign(year=4)]
    data = pd.concat([data, *extra]).set_index("student", drop=False).rename_axis(None)
    links = data[["student", "year", "teacher"]].assign(weight=100)
    links = pd.concat([links, links.iloc[[0]].assign(student="pupil-stranger")])
    if as_file:
        data.to_csv(tmp_path / "scores.csv", index=False, encoding="cp1252")
    options = ReadOptions(formula="y ~ z", groups=("school",), slopes=("x",))
    roster = read_roster(tmp_path / "scores.csv" if as_file else data, links, options)

    public = privacy.public_warnings(FitRecord(roster, None, None, None, roster.warnings, {}))
    public += privacy.public_notes(roster)
    assert len(roster.warnings) == 8 + as_file and "pupil" in " ".join(roster.warnings)
    assert not re.search(r"pupil|-999|\b(lines?|rows?) \d", " ".join(public), re.IGNORECASE)


def test_a_fixed_effect_of_few_students_is_suppressed():
    data = pupils()
    data = data.assign(one=(data.index < 3) * 1.0, five=(data.index < 15) * 1.0)
    roster = read_roster(data, None, ReadOptions(formula="y ~ five + one"))
    assert privacy.shared_widely(roster, 10).tolist() == [True, False, False]
    assert privacy.shared_widely(roster, 0).tolist() == [True, True, False]

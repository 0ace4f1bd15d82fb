import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import quiet_plug_in_fit

OFFLINE = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Opens a report at its teacher table. No test may cause an error or a request."""
    page, errors, requests, opened = browser.new_page(), [], [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))

    def visit(path):
        opened.append(path.as_uri())
        page.goto(path.as_uri())
        return page.locator("#listing-1")

    yield visit
    page.close()
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == opened


@pytest.fixture(scope="session")
def region():
    """Three years of grades 3 to 5, in 2 districts of 4 schools with 2 teachers in each grade.

    Grade 5's classes have two sections. T-few has five students, and T3 only six in 2022. T9 left
    after 2022, and T15's scores of 2023 are blank. T21 has no score, and T27 no school.
    """
    rng = np.random.default_rng(2)
    n_seats = 8 * 2 * 22
    cohort, seat, year = (codes.ravel() for codes in np.indices((5, n_seats, 3)))
    student, grade, school = cohort * n_seats + seat, cohort + year + 1, seat % 8
    place = rng.permuted(np.indices((5, 44, 8, 3))[1], axis=1).ravel()  # in the school's grade
    post = 6 * school + 2 * (grade - 3) + place % 2
    effect = 0.15 * rng.normal(size=8)[school] + 0.2 * rng.normal(size=48)[post % 48]
    effect += 0.15 * rng.normal(size=(48, 3))[post % 48, year]
    section = np.where(grade == 5, place // 22, 0)
    shock = 0.2 * (grade == 5) * rng.normal(size=(48, 3, 2))[post % 48, year, section]
    true_score = rng.normal(size=5 * n_seats)[student] + effect + shock
    true_score += 0.4 * np.where(year > 0, np.roll(effect, 1), 0)
    post = np.where((post == 3) & (year == 1) & (place >= 12), 2, post)
    teacher = pd.Series(post).map("T{}".format).mask((post == 9) & (year == 2), "T-new")
    rows = pd.DataFrame({"student": student, "year": 2021 + year, "grade": grade})
    rows["teacher"] = teacher.mask((post == 32) & (year == 2) & (place < 10), "T-few")
    rows["school"] = pd.Series(np.array([1, 2, 3, 4, 5, 7, 17, 70])[school].astype(str)).mask(
        post == 27
    )
    rows["district"] = np.where(school < 4, "North", "South")
    rows["section"] = section
    true_score[(post == 21) | ((post == 15) & (year == 2))] = np.nan
    noise = 0.45 * rng.normal(size=(2, len(rows)))
    noise += 0.1 * rng.normal(size=(2, 48, 3))[:, post % 48, year]
    math = rows.assign(subject="math", y=200 + (20 + 2 * year) * (true_score + noise[0]))
    math["y"] = math["y"].clip(upper=245)  # a ceiling
    reading = rows.assign(subject="reading", y=500 + 40 * (true_score + noise[1]))
    return pd.concat([math, reading], ignore_index=True).query("3 <= grade <= 5")


@pytest.fixture(scope="session")
def teachers_fit(region):
    """The ratings model, with teachers, sections, schools and districts."""
    return quiet_plug_in_fit(region, solver="dense")


@pytest.fixture(scope="session")
def schools_fit(region):
    """The ratings model without teachers, in which only reading is rated."""
    data = region.drop(columns=["teacher", "section"]).dropna()
    return quiet_plug_in_fit(data, solver="dense", rate="reading", accept="wild-score")


@pytest.fixture(scope="session")
def shared_fit(region):
    """A named model, whose effects add up to 0 in each test. T4 and T5 share students in 2023."""
    data = region.query("subject == 'reading'").drop(columns=["section", "subject"])
    is_shared = (data["teacher"] == "T4") & (data["year"] == 2023) & (data["student"] % 3 == 0)
    links = data[["student", "year", "teacher"]].assign(weight=np.where(is_shared, 0.6, 1.0))
    links = pd.concat([links, links[is_shared].assign(teacher="T5", weight=0.4)])
    options = {"grade": "grade", "school": "school", "district": "district", "solver": "dense"}
    return quiet_plug_in_fit(
        data.drop(columns="teacher"), links=links, persistence="ZP", prior=1, **options
    )

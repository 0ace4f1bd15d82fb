"""The manual's Python examples run, page by page, and its links lead somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import case

import jaxvam
from jaxvam.cli import main
from jaxvam.cli.flags import COMMANDS, flag_of

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})


def export(n_years):
    """As a district keeps it: its own headers and spellings, retests, invalid cases and shares."""
    drawn = jaxvam.simulate(
        "VP", n_students=400, years=range(2021, 2026), grades=[3, 4, 5],
        subjects=["Math", "Reading"], lasting=0.6, error=0.3, shared=0.1, intake=0.2,
    )  # fmt: skip
    data, links = (table[table["year"] < 2021 + n_years] for table in (drawn.data, drawn.links))
    own = drawn.links.merge(drawn.data.query("year == 2024 and grade == 5")[["student", "year"]])
    own = own[own["teacher"] == own["teacher"].iloc[0]]
    appealed = dict(zip(own["student"].unique()[:2], [700113, 700258], strict=True))
    staff = {name: 2000 + n for n, name in enumerate(drawn.links["teacher"].unique())}
    staff[own["teacher"].iloc[0]] = 1042

    def keyed(table):
        return pd.DataFrame(
            {
                "STUDENT_ID": table["student"].replace(appealed).map("{:06}".format),
                "SCHOOL_YEAR": table["year"].map(lambda year: f"{year}-{year + 1}"),
                "CONTENT_AREA": table["subject"],
            }
        )

    luck = np.random.default_rng(0).random(len(drawn.data))[data.index]
    luck = np.where(data["student"].isin(appealed), 0.5, luck)
    scores = keyed(data).assign(
        GRADE=data["grade"].map("{:02}".format), SCHOOL_ID=data["school"],
        SCALE_SCORE=(400 + 50 * data["y"]).round(), CSEM=(50 * data["csem"]).round(),
        VALID=np.where(luck < 0.01, "N", "Y"), ATTENDANCE=np.where(luck > 0.98, "81%", "96%"),
        POVERTY=np.where(data["student"] % 3, "No", "Yes"),
    )  # fmt: skip
    retests = scores[::50].assign(SCALE_SCORE=scores["SCALE_SCORE"] - 20)
    pd.concat([scores, retests]).to_csv("scores.csv", index=False, encoding="utf-8-sig")
    roster = keyed(links).assign(STAFF_ID=links["teacher"].map(staff), SHARE=links["weight"])
    roster.to_csv("roster.csv", index=False)
    pd.DataFrame({"STAFF_ID": staff.values(), "NAME": "O’Neil, Zoë"}).to_csv(
        "staff.csv", index=False
    )


@pytest.mark.parametrize("more", ['intervals = "plug-in"', case("", usual=False)])
def test_the_analysts_year_runs(more, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXVAM_CACHE_DIR", str(tmp_path / "cache"))
    page = (ROOT / "docs" / "year.md").read_text()
    Path("district.toml").write_text(
        re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1].replace("[fit]", f"[fit]\n{more}")
    )
    blocks = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    export(4)
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        if "--out 2026" in line:
            export(5)
        assert main(shlex.split(line)[1:]) == 0, line
        assert capsys.readouterr().err == "", line
    assert "700113" in Path("private/teacher-1042.html").read_text("utf-8")
    assert [
        path
        for path in Path().glob("[2p][0a]*/*")
        if b"700113" in path.read_bytes() and path.suffix in (".html", ".toml")
    ] == []
    assert set(pd.read_csv("subgroups.csv")["POVERTY"].dropna()) == {"No", "Yes"}
    assert {"new", "gone", "stayed"} <= set(pd.read_csv("changes/changes.csv")["status"])
    assert 0.2 < pd.read_csv("projections.csv")["probability"].mean() < 0.8


def anchors(page):
    """As GitHub makes them. scripts/docs checks the site's."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    pattern = r"\]\((?!http)([^)#]*)#?([^)]*)\)"
    links = [
        (page.parent / (path or page.name), anchor)
        for page in [*PAGES, ROOT / "CHANGELOG.md"]
        for path, anchor in re.findall(pattern, page.read_text())
    ]
    assert len(links) > 100 and [path for path, _ in links if not path.exists()] == []
    assert [
        (path, anchor) for path, anchor in links if anchor and anchor not in anchors(path)
    ] == []
    assert set(PAGES[1:]) <= {path for path, _ in links}


def test_the_readmes_commands_rate_its_district(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXVAM_CACHE_DIR", str(tmp_path / "cache"))
    exec(examples(PAGES[0])[0], {})
    text = PAGES[0].read_text()
    lines = text.replace("\\\n", "").splitlines()
    commands = [line for line in lines if re.match(r"jaxvam (fit|validate|report) ", line)]
    assert [main(shlex.split(line, comments=True)[1:]) for line in commands] == [0, 0, 0]
    assert capsys.readouterr().err == "" and "Warning" not in Path("pages/index.html").read_text()
    assert pd.read_csv("results/ratings.csv")["level"].nunique() == 5 and text.count("\n") <= 120


def test_help_agrees_with_the_manual(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    helps = {}
    for command in COMMANDS:
        assert main([command, "--help"]) == 0
        helps[command] = capsys.readouterr().out
    flags = set(re.findall(r"(?:^  |, )(--?[a-z][a-z-]*)", "".join(helps.values()), re.M))
    manual = {page.name: page.read_text() for page in PAGES}
    in_words = "".join(text for name, text in manual.items() if name != "benchmarks.md")
    in_words = re.sub(
        r"`[^`\n]*(bench/|--cost|--sgp|--xla)[^`\n]*`|^docker .*|\(.*?\.md#.*?\)",
        "",
        in_words,
        flags=re.M,
    )
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", in_words))
    assert named - flags == {"--user"}  # Docker's
    keywords = inspect.signature(jaxvam.fit).parameters
    assert flags - named - set(map(flag_of, keywords)) == {"-h", "--no-progress"}

    table = manual["api.md"].partition("## Keywords of `fit`")[2].partition("\n## ")[0]
    lines = helps["fit"].split("\n  --")
    stated = {
        line.split()[0].replace("-", "_"): default[1]
        for line in lines
        if (default := re.search(r"default: (.*)\)", line))
    }
    assert len(stated.keys() & keywords) > 15
    for keyword in stated.keys() & keywords:
        (row,) = (row for row in table.splitlines() if f"`{keyword}`" in row.partition(" | ")[0])
        assert stated[keyword].replace("e-07", "e-7") in row, keyword


def test_the_api_page_lists_the_public_surface():
    page = (ROOT / "docs" / "api.md").read_text()
    fit = jaxvam.load(ROOT / "tests" / "fixtures" / "fit-v1-paper.jaxvam")
    names = [
        name for name in [*jaxvam.__all__, *dir(fit), *fit.options] if not name.startswith("_")
    ]
    assert [name for name in names if not re.search(rf"`(jaxvam\.)?{name}\b", page)] == []


def test_the_method_page_names_functions_that_exist():
    named = re.findall(r"`([\w/]+\.py): (\w+)`", (ROOT / "docs" / "method.md").read_text())
    sources = {path: (ROOT / "jaxvam" / path).read_text() for path, _ in named}
    assert len(named) > 10
    assert [name for path, name in named if f"def {name}(" not in sources[path]] == []

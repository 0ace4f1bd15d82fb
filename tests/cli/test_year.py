"""The commands on a saved fit, and settings files. docs/year.md is run by the tests of the docs."""

import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from support import assert_close, quiet_plug_in_fit

import jaxvam
from jaxvam.cli import main, settings
from jaxvam.cli.arguments import parse
from jaxvam.report.request import file_names

MODEL = "--subject subject --grade grade --school school --prior 1 --lasting --intervals plug-in"


def run(words, *more):
    return main([*words.split(), *map(str, more)])


def read(path):
    return pd.read_csv(path, dtype={"school": str})


def assert_same(path, table):
    found, table = read(path), table.reset_index(drop=True)
    assert list(found) == list(table)
    for name in found.select_dtypes("number"):
        pd.testing.assert_series_equal(
            found[name].astype(float), table[name].replace("", None).astype(float)
        )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("year")
    drawn = jaxvam.simulate(
        "VP", n_students=400, n_years=4, grades=[3, 4], subjects=["math", "reading"], lasting=0.6
    )
    drawn.data.to_csv(folder / "scores.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert run(f"fit scores.csv {MODEL} --where year<=3 --no-cache --no-report --out old") == 0
        assert run("fit --settings old/settings.toml --where year<=4 --cuts -1 1 --out new") == 0
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXVAM_CACHE_DIR", str(folder / "cache"))


@pytest.fixture(scope="module")
def fit(folder):
    return jaxvam.load(folder / "new/fit.jaxvam")


def test_a_run_writes_the_last_years_ratings_and_the_schools(fit):
    assert fit.options == jaxvam.load("old/fit.jaxvam").options | {"where": {"year": ("<=4",)}}
    assert_same("new/ratings.csv", fit.ratings(cuts=[-1, 1]))
    assert_same("new/ratings_last_year.csv", fit.ratings(years=4, cuts=[-1, 1]))
    assert_same("new/school_ratings.csv", fit.ratings("school", cuts=[-1, 1]))
    assert len(read("new/ratings_last_year.csv")) < len(read("new/ratings.csv"))


def test_each_table_is_the_librarys_and_its_settings_repeat_it(fit, tmp_path):
    row = fit.students().query("counted").iloc[-1]
    commands = {
        "ratings new --by school,teacher --years 3 4 --subjects math --grades 4 --min-students 30 "
        "--cuts -2,2": fit.ratings(
            ["school", "teacher"], [3, 4], "math", 4, min_students=30, cuts=[-2, 2]
        ),
        f"students new --teacher {row['teacher']} --years last": fit.students(
            row["teacher"], years=4
        ),
        f"appeal new --teacher {row['teacher']} --without {row['student']}": fit.appeal(
            row["teacher"], row["student"]
        ),
        "project new --cut 0.5 reading:4=-0.5": fit.project({"math": 0.5, "reading": -0.5}),
        "validate new/fit.jaxvam": fit.validate(),
    }
    for words, table in commands.items():
        verb = words.split()[0]
        assert run(words, "--out", first := tmp_path / f"{verb}.csv") == 0
        assert_same(first, table)
        assert (
            run(
                verb,
                "--settings",
                tmp_path / f"{verb}.settings.toml",
                "--out",
                tmp_path / "again.csv",
            )
            == 0
        )
        assert (tmp_path / "again.csv").read_bytes() == first.read_bytes()


def test_without_out_a_table_is_printed_and_nothing_is_written(folder, capsys):
    before = set(folder.rglob("*"))
    assert run("students new") == 0
    assert "more rows. --out FILE writes them all" in capsys.readouterr().out
    assert set(folder.rglob("*")) == before
    assert not any("student" in read(path) for path in folder.glob("new/*.csv"))


def test_changes_tell_who_moved_and_which_years_are_revised(fit, tmp_path, capsys):
    old = jaxvam.load("old/fit.jaxvam")
    assert run("changes old new --cuts -1,-0.5,0,0.5,1 --out", tmp_path) == 0
    cuts = [-1, -0.5, 0, 0.5, 1]
    found = jaxvam.changes(old, "new/fit.jaxvam", cuts=cuts)
    assert str(found) in capsys.readouterr().out and found.notes == []
    assert_same(tmp_path / "changes.csv", found.teachers)
    assert_same(tmp_path / "revisions.csv", found.revisions)
    teachers = found.teachers.set_index("teacher")
    was, is_now = (set(each.ratings(years="last")["teacher"]) for each in (old, fit))
    by_status = teachers.groupby("status").groups
    assert set(by_status["new"]) == is_now - was and set(by_status["gone"]) == was - is_now
    assert set(by_status["stayed"]) == was & is_now and len(by_status["former"])
    levels = [each.ratings(cuts=cuts).set_index("teacher")["level"] for each in (old, fit)]
    assert teachers["level_change"].dropna().to_dict() == (levels[1] - levels[0]).dropna().to_dict()
    yearly = [
        each.ratings(["year", "teacher"], cuts=cuts).set_index(["year", "teacher"])["level"]
        for each in (old, fit)
    ]
    revised = ((yearly[1] - yearly[0]).dropna() != 0).groupby("year").agg(["size", "sum"])
    assert found.years[["n_levels", "n_revised"]].to_numpy().tolist() == revised.to_numpy().tolist()
    assert revised["sum"].sum() > 0


def test_changes_match_ids_of_any_type_and_refuse_the_wrong_order(fit):
    data = pd.read_csv("scores.csv")
    other = quiet_plug_in_fit(data, prior=1, lasting=False, where="grade<5")
    found = jaxvam.changes(other, fit, years="last")
    assert (
        set(found.teachers["status"]) == {"stayed"}
        and "lasting= (False, then True)" in found.notes[0]
    )
    assert_close(
        found.teachers["new_estimate"].dropna(), fit.ratings(years=4)["estimate"].dropna(), 1e-12
    )
    assert "where= ({'grade': ['<5']}, then {})" in found.notes[0]
    with pytest.raises(jaxvam.DataError, match="earlier fit first"):
        jaxvam.changes(fit, "old/fit.jaxvam")


def test_one_command_writes_every_page(fit, tmp_path, capsys):
    teachers = fit.ratings(years="last")["teacher"].tolist()
    names = pd.DataFrame({"Teacher": teachers, "name": "=Lee", "room": 1})
    names.to_csv(tmp_path / "names.csv", index=False)
    (tmp_path / "teacher-left.html").touch()
    assert (
        run(
            "report new --each teacher --years last --out",
            tmp_path,
            "--names",
            tmp_path / "names.csv",
        )
        == 0
    )
    warned = capsys.readouterr().err
    assert "names= has none for" in warned and (tmp_path / "teacher-left.html").exists()
    index = read(tmp_path / "teacher_pages.csv")
    assert index["teacher"].tolist() == teachers and set(index["name"]) == {"'=Lee"}
    with pytest.warns(jaxvam.FitWarning, match="has none"):
        fit.report(tmp_path / "one.html", teacher=teachers[-1], years=4, names=names)
    assert (tmp_path / index["file"].iloc[-1]).read_bytes() == (tmp_path / "one.html").read_bytes()
    assert run("report new --each school --out", tmp_path) == 0
    assert len(list(tmp_path.glob("school-*.html"))) == len(fit.ratings("school"))


def test_file_names_are_safe_and_distinct():
    ids = [
        "7",
        "007",
        "../../x",
        "..",
        "a/b",
        "a_b",
        "Lee",
        "lee",
        "CON",
        "李",
        "王",
        "x" * 300,
        "\udce9",
    ]
    names = file_names("teacher", ids)
    assert len({name.lower() for name in names}) == len(ids) and names[0] == "teacher-7.html"
    assert all(len(name) < 100 and name.isascii() and not {*name} & {*"/\\ :"} for name in names)
    assert file_names("teacher", ["a/b"]) == names[4:5]


@pytest.mark.parametrize(
    ("names", "whose", "complaint"),
    [
        ({"nobody": "Lee"}, {}, "No ID in"),
        (pd.DataFrame({"a": [1], "b": [2], "c": [3]}), {}, "not clear which"),
        (pd.DataFrame({"school": ["S1", "S1"], "name": ["Elm", "Oak"]}), {}, "several names"),
        ({"S1": "Elm"}, {"school": "Elm"}, "no school 'Elm'.*such as 'S1'"),
        (None, {"students": True}, "only on their own teacher's page"),
        (None, {"each": "class"}, "not an option"),
    ],
)
def test_unclear_pages_are_refused(names, whose, complaint, fit, tmp_path):
    with pytest.raises(jaxvam.DataError, match=complaint):
        fit.report(tmp_path / "page.html", names=names, **whose)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "words",
    [
        "report new/fit.jaxvam --out new/ratings.csv",
        "report new --out new/fit.jaxvam",
        "report new --out scores.csv",
        "ratings new --years last --out new/ratings.csv",
        "students new --out new/summary.json",
        "ratings new --out ratings.xlsx",
        "students new --out scores.csv",
        "students new --out .",
    ],
)
def test_no_result_is_overwritten(words, folder):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert run(words) == 2
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


def parsed(words, text, tmp_path):
    (tmp_path / "s.toml").write_text(text, "utf-8-sig")
    found = vars(parse([*words.split(), "--settings", str(tmp_path / "s.toml")]))
    return {name: value for name, value in found.items() if name != "settings"}


def test_settings_are_flags_and_the_command_overrules_them(tmp_path, capsys):
    text = """
        max_iter = 7
        [fit]
        file = "old.csv"
        prior = 1
        reml = false
        progress = false
        lasting = "drift"
        teacher = ["school", "room"]
        groups = {school = "ZP"}
        slopes = ["poor"]
        reliability = {math = 0.9, reading = 0.8}
        cuts = [-2, 2]
        where = {TERM = "Spring", attendance = ">=0.9", grade = [3, 4]}
        [report]
        title = "Growth"
    """
    flags = (
        "fit new.csv --prior 2 --max-iter 7 --no-progress --lasting drift --teacher school,room "
        "--group school:ZP --slope poor --reliability math=0.9,reading=0.8 --cuts -2,2 "
        "--where attendance=>=0.9 --where grade=3 --where grade=4 --where term=Fall"
    )
    expected = vars(parse(flags.split()))
    del expected["settings"]
    assert parsed("fit new.csv --prior 2 --where term=Fall", text, tmp_path) == expected
    assert parsed("check", text, tmp_path)["file"] == "old.csv"
    assert capsys.readouterr().err == ""
    for word, value in {"true": True, "false": False}.items():
        assert parsed("fit f", f"lasting = {word}\nreml = true", tmp_path)["lasting"] is value
    parsed("ratings new", "[fit]\nprior = 1", tmp_path)
    assert "has none for ratings" in capsys.readouterr().err


def test_a_released_settings_file_is_read_whole_and_written_alike():
    """Never regenerate settings-v1.toml. Release 96dbdcd wrote it, for these flags."""
    flags = """
        fit scores.csv --student id --teacher school,room --year YEAR --score SCALE
        --subject SUBJECT --grade GRADE --school school --where TERM=Spring
        --where "attendance>=0.9" --compare-by poor --standardize z --links links.csv
        --weight SHARE --scale-shares --year-order a,b,c --year-spacing 0,0.5,1
        --duplicates highest --missing-scores -9 999 --missing-scores math=0 --encoding cp1250
        --decimal , --sheet 1 --persistence ZP --residual diagonal --across-subjects independent
        --formula "poor + age" --group district:ZP --slope poor --lasting --baseline teacher
        --prior 2 --needs-prior any --reliability math=0.9,reading=0.85 --reml --method em
        --solver dense --device cpu --tol 1e-8 --max-iter 50 --n-starts 2 --probes 8 --seed 3
        --intervals plug-in --standard-errors --no-report --cuts -2,2 --min-students 5
        --title "Growth, 2025" --names staff.csv --names schools.csv
    """
    released = Path(__file__).parent.parent / "fixtures" / "settings-v1.toml"
    args = parse(["fit", "--settings", str(released)])
    assert vars(args) | {"settings": None} == vars(parse(shlex.split(flags)))
    assert tomllib.loads(settings.as_text(args)) == tomllib.loads(released.read_text())
    assert settings.free_name(released.parent, released.stem) == released.name


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("persistance = 'VP'", "'persistance', which is no flag of fit"),
        ("[report]\ntitel = 'x'", "'titel', which is no flag of report"),
        ("[fitt]\nprior = 1", "See jaxvam fit --help"),
        ("max-iter = 1\nmax_iter = 2", "twice"),
        ("reml = 'no'", "--reml: ignored explicit argument 'no'"),
        ("prior = true", "--prior: expected one argument"),
        ("year = YEAR", "Name a TOML file"),
    ],
)
def test_bad_settings_are_refused(text, complaint, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(text)
    assert run("fit scores.csv --settings", tmp_path / "s.toml") == 2
    assert complaint in capsys.readouterr().err


def test_written_settings_name_no_folder_and_spare_a_users_own(folder, tmp_path):
    text = (folder / "new/settings.toml").read_text()
    assert "out" not in tomllib.loads(text)["fit"]
    (tmp_path / "settings.toml").write_text(text)
    assert settings.free_name(tmp_path, "settings") == "settings.toml"
    (tmp_path / "settings.toml").write_text(text + "# as the board decided\n")
    assert settings.free_name(tmp_path, "settings") == "settings-2.toml"


@pytest.mark.parametrize("name", ["scores.tsv", "scores.csv.gz", "scores.feather", "scores.csv"])
def test_no_page_or_table_replaces_the_data(name, tmp_path, capsys):
    saved = str(Path(__file__).parents[1] / "fixtures" / "fit-v4-lasting.jaxvam")
    data = tmp_path / name
    data.write_text("student,year,teacher,y\n")
    (tmp_path / f"{data.stem}.settings.toml").write_text("[report]\n")  # as beside scores.html
    for command in ("report", "ratings"):
        assert main([command, saved, "--out", str(data)]) == 2
        assert "would overwrite" in capsys.readouterr().err
    assert data.read_text() == "student,year,teacher,y\n"

"""The reference rosters that trip other tools, through the command."""

import json

import pandas as pd

from jaxvam.cli import main


def check_case(case, folder, out, capsys):
    words = ["fit", str(folder / case["file"]), "--persistence", case["persistence"]]
    words += ["--links", str(folder / case["links"])] if "links" in case else []
    status = main([*words, "--out", str(out), "--no-report", "--no-cache"])
    printed, name = capsys.readouterr(), case["file"]
    if "error" in case:
        assert status == 2 and case["error"] in printed.err and not out.exists(), name
        return
    assert status == 0, name
    summary = json.loads((out / "summary.json").read_text())
    if "loglik" in case:
        assert abs(summary["loglik"] - case["loglik"]) < 0.005, name
    if case.get("warning"):
        assert summary["warnings"] and "Warnings" in printed.out, name
    if "teachers" in case:
        table = pd.read_csv(out / "teacher_effects.csv", dtype=str, keep_default_na=False)
        assert table["teacher"].nunique() == summary["n_teachers"] == case["teachers"], name
        assert not table["teacher"].str.startswith(tuple("=+-@")).any(), name


def test_every_case(reference_dir, tmp_path, capsys):
    folder = reference_dir / "cases"
    cases = json.loads((folder / "expected.json").read_text())
    assert cases
    for case in cases:
        check_case(case, folder, tmp_path / case["file"], capsys)

"""Messages as data: their codes, and what of them is private."""

import ast
import copy
import pickle
import re
from pathlib import Path

import pytest
from support import plug_in_fit

import jaxvam
from jaxvam.errors import Message, Private

PACKAGE = Path(jaxvam.__file__).parent
FIXTURES = Path(__file__).parent / "fixtures"


def calls(name):
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name:
                yield path.name, node


def test_every_refusal_has_a_code_and_the_manual_lists_all_codes():
    given = [(file, {k.arg: k.value for k in n.keywords}) for file, n in calls("DataError")]
    assert len(given) > 150 and [file for file, named in given if "code" not in named] == []
    codes = [named["code"] for _, named in given] + [node.args[0] for _, node in calls("Message")]
    used = {code.value for code in codes if isinstance(code, ast.Constant)} - {""}
    page = (PACKAGE.parent / "docs" / "messages.md").read_text()
    first_cells = "".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE))
    assert used == set(re.findall(r"`([a-z-]+)`", first_cells))


def test_refusals_and_warnings_expose_their_codes(frame):
    with pytest.raises(jaxvam.DataError) as refused:
        jaxvam.fit(frame.drop(columns=["teacher", "school"]))
    assert pickle.loads(pickle.dumps(refused.value)).code == "missing-column"
    with pytest.warns(jaxvam.FitWarning) as caught:
        fit = plug_in_fit(frame, persistence="ZP", solver="dense", probes=8, max_iter=1)
    assert [each.message.code for each in caught] == ["no-effect", "out-of-steps"]
    assert {each.filename for each in caught} == {plug_in_fit.__code__.co_filename}
    assert fit.warnings == [str(each.message) for each in caught]
    assert {type(text) for text in fit.warnings} == {str}


def test_a_message_keeps_its_examples_apart():
    message = Message(
        "code", Private("Student 7", "A student"), " is odd", Private(" (line 3)"), "."
    )
    for each in (message, copy.deepcopy(message), pickle.loads(pickle.dumps(message))):
        assert (each, each.text) == ("Student 7 is odd (line 3).", "A student is odd.")


@pytest.mark.parametrize(
    ("name", "shown"),
    [("fit-v4-messages", "may quote a student’s data"), ("fit-v5-messages", "is missing on 1 row")],
)
def test_a_saved_fits_examples_stay_private(name, shown, tmp_path):
    """The first was written by 0a7be56. Saving it again must not make it public."""
    jaxvam.load(FIXTURES / f"{name}.jaxvam").save(tmp_path / "again")
    for path in (FIXTURES / f"{name}.jaxvam", tmp_path / "again"):
        fit = jaxvam.load(path)
        fit.report(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        assert "pupil-" in " ".join(fit.warnings) and "pupil-" in fit.summary()
        assert "pupil-" not in page and shown in page and "Raise max_iter" in page

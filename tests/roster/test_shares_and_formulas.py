"""Shares in the data, arithmetic on a formula's left, and terms that depend on other rows."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from jaxvam.errors import DataError
from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.storage.migrations import upgrade_roster
from jaxvam.storage.rosters import roster_from_parts, roster_to_parts


def new_rows(roster, data, formula=None):
    return read_new_rows(roster, data, None, roster.options, formula)


@pytest.fixture
def shared(frame):
    second = frame[:1].assign(teacher="T11", share=0.25)
    return pd.concat([frame.assign(share=[0.75] + [1] * 35), second], ignore_index=True)


@pytest.mark.parametrize(
    ("factor", "options"), [(1, {}), (100, {}), (2, {"scale_shares": True}), (1.5, {})]
)
def test_shares_in_the_data_are_as_in_links(shared, read, content, factor, options):
    data = shared.assign(share=factor * shared["share"])
    inline, linked = (read(data, links, weight="share", **options) for links in (None, data))
    assert content(inline) == content(linked) != content(read(data))
    assert len(inline.warnings) == len(linked.warnings) == (factor == 100)
    assert inline.teachers.share.max() == 1


def test_faulty_shares_in_the_data(shared, links, refusal, read):
    assert "missing or negative on rows 3, 7" in refusal(
        shared.assign(w=[1, 1, 1, None] * 9 + [1]), weight="w"
    )
    assert "no column 'weight'" in refusal(shared, weight="weight")
    assert "no column 'weight'" in refusal(shared, links.drop(columns="weight"), weight="weight")
    untaught = shared.assign(teacher=shared["teacher"].mask(shared.index == 5))
    untaught.loc[5, "share"] = None
    assert len(read(untaught, weight="share").teachers.share) == 36


def test_a_weight_that_nobody_named_is_no_share(frame, read, content):
    roster = read(frame.assign(weight=0.5))
    assert content(roster) == content(read(frame)) and roster.warnings == []
    again = json.loads(json.dumps(dataclasses.asdict(roster.options)))
    assert content(read(frame.assign(weight=0.5), **again)) == content(roster)


def test_new_rows_may_have_shares(shared, read):
    roster, first = read(shared, weight="share"), shared.iloc[[0, -1]]
    assert new_rows(roster, first).teachers.share.tolist() == [0.75, 0.25]
    assert new_rows(roster, first[:1].drop(columns="share")).teachers.share.tolist() == [1]


def test_an_old_fit_that_ignored_its_weight_still_does(shared, read):
    for links in (None, shared):
        parts, arrays = roster_to_parts(read(shared, links, weight="share"))
        assert roster_from_parts(parts, arrays).options.weight == "share"
        del parts["names_weight"], parts["has_link_table"]
        parts = upgrade_roster(json.loads(json.dumps(parts)))
        assert roster_from_parts(parts, arrays).options.names_weight == (links is not None)


@pytest.mark.parametrize(
    ("left", "meaning"),
    [
        *[
            (left, left)
            for left in (
                "y - age", "y + age", "y * 2", "2 * y", "y / age", "y * age", "y - 1", "y + 1",
                "y + 0", "-y", "y ** 2", "y + y", "(y - age) / 2", "(y)", "1e-3 * y", "y - 0.5*age",
            )
        ],
        ("y^2 / 3", "y**2 / 3"),
        ("np.log(y) - age", "log(y) - age"),
        ("y - `pre test`", "y - 2 * age"),
        ("y - pre.test", "y - 3 * age"),
    ],
)  # fmt: skip
@pytest.mark.parametrize("right", [" ~ 0 + C(year)", "~-1+sex"])
def test_the_left_side_is_arithmetic(frame, read, left, meaning, right):
    frame = frame.assign(**{"pre test": 2 * frame["age"], "pre.test": 3 * frame["age"]})
    roster = read(frame, formula=left + right)
    np.testing.assert_allclose(roster.scores.y, frame.eval(meaning), rtol=1e-12)
    np.testing.assert_allclose(new_rows(roster, frame[:4]).y, roster.scores.y[:4], rtol=1e-12)


@pytest.mark.parametrize("left", ["y:age", "y | age", "y - absent", "y - sex", "1 - 2"])
def test_a_left_side_that_is_no_score(frame, refusal, left):
    assert any(word in refusal(frame, formula=f"{left} ~ 1") for word in ("formula", "number"))


def test_a_gain_may_be_adjusted_for_its_pretest(frame, read, refusal):
    roster = read(frame, formula="y - age ~ 0 + center(age)")
    np.testing.assert_allclose(roster.scores.y, frame.eval("y - age"))
    np.testing.assert_allclose(new_rows(roster, frame[:2].drop(columns="y")).x, roster.fixed.x[:2])
    assert "'y' on both sides" in refusal(frame, formula="y - age ~ y")


def as_first_released(roster, formula):
    """The roster as it opens from a file of version 0.1."""
    parts, arrays = roster_to_parts(roster)
    kept = (
        "responses",
        "covariates",
        "products",
        "transforms",
        "categories",
        "year",
        "slope_means",
    )
    parts |= {"formula": formula, "encoding": {key: parts["encoding"][key] for key in kept}}
    return roster_from_parts(upgrade_roster(json.loads(json.dumps(parts))), arrays)


@pytest.mark.parametrize(("fitted", "stored"), [("y", "y - age"), ("I(y - age)", "I(y - age)")])
def test_a_fit_that_took_y_for_a_difference_still_predicts(frame, read, fitted, stored):
    roster = read(frame, formula=f"{fitted} ~ center(year)")
    released = as_first_released(roster, f"{stored} ~ center(year)")
    assert new_rows(released, frame, released.fixed.formula).y.tolist() == roster.scores.y.tolist()


def test_a_saved_difference_is_still_one(frame, read):
    roster = read(frame, formula="y - age ~ center(year)")
    parts, arrays = roster_to_parts(roster)
    parts = json.loads(json.dumps(parts))
    del parts["encoding"]["is_score_computed"]
    loaded = roster_from_parts(upgrade_roster(parts), arrays)
    np.testing.assert_allclose(new_rows(loaded, frame, roster.fixed.formula).y, roster.scores.y)


@pytest.mark.parametrize(
    ("right", "idle"),
    [
        ("age - age.mean()", "- age.mean()"), ("sex - age", "- age"), ("age^2", "^2"),
        ("sex + np.log(age) ** 3", "**3"), ("age * sex - age", None), ("-1 + age", None),
        ("(age + sex)^2 - age:sex", None), ("I(age ** 2 - age) - 1", None),
    ],
)  # fmt: skip
def test_arithmetic_on_the_right_side_is_warned_of(frame, read, right, idle):
    warnings = read(frame, formula=f"np.log(y) - 1 ~ {right}").warnings
    assert [f"{idle!r} has no effect" in text for text in warnings] == [True] * bool(idle)
    assert [each.text for each in warnings] == warnings


ROW_BOUND = [
    "I(age - age.mean())", "I(age / np.std(age))", "age.rank()", "age.cumsum()", "I(age/max(age))",
    "C(age > age.median())", "np.digitize(age, np.quantile(age, [0.3, 0.7]))",
    "age.clip(upper=age.quantile(0.9))", "I(age.groupby(school).transform('mean'))",
    "center(age / age.std())", "sex:I(age - age.min())", "np.arange(len(age))",
    "poly(age.rank(), 2)", "I(center(age) / np.ptp(age))",
]  # fmt: skip


@pytest.mark.parametrize("term", ROW_BOUND)
def test_a_term_that_depends_on_other_rows_is_not_predicted(frame, read, term):
    roster = read(frame, formula=f"y ~ {term}")
    assert any("depends on other rows" in note for note in roster.notes)
    for each in (roster, as_first_released(roster, roster.fixed.formula)):
        for rows in (frame[:1], frame[:7], frame[1:], frame):
            with pytest.raises(DataError, match=r"other rows.*center\(x\)"):
                new_rows(each, rows, roster.fixed.formula)


@pytest.mark.parametrize(
    "term",
    [
        "center(age)", "scale(age)", "poly(age, 2)", "bs(age, df=4)", "cr(age, df=3) - 1",
        "np.log(age)", "I(center(age) ** 2)", "C(age > 9)", "C(sex, contr.sum)", "I(sex == 'f')",
        "age.clip(8, 10)", "np.where(age > 9, age, 0)", "C(school.str[0])", "I(year ** 2)",
        "sex:scale(np.log(age))", "C(np.where(age > 9, 'old', 'young'))", "age.round()",
    ],
)  # fmt: skip
def test_other_terms_are_repeated_as_they_were_fitted(frame, read, term):
    roster = read(frame, formula=f"y ~ {term}")
    assert not any("other rows" in note for note in roster.notes)
    for rows in ([0], [frame["age"].argmax()], [9, 2, 30]):
        np.testing.assert_allclose(
            new_rows(roster, frame.iloc[rows]).x, roster.fixed.x[rows], atol=1e-12
        )


def test_thirds_that_are_rounded_up_are_read_as_percentages(frame, links, read):
    thirds = pd.concat(links.assign(teacher=links["teacher"] + n, weight=34) for n in "abc")
    roster = read(frame, thirds)
    assert [warning.code for warning in roster.warnings] == ["percentages"]
    assert np.allclose(roster.teachers.share, 0.34)

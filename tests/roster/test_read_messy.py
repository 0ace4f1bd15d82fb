import json

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxvam.errors import DataError
from jaxvam.roster.describe import describe
from jaxvam.storage.rosters import roster_from_parts, roster_to_parts

JUNK = [
    None,
    np.nan,
    pd.NA,
    "",
    " ",
    "NA",
    "x",
    "1,5",
    "007",
    7,
    7.0,
    -1,
    0,
    1e300,
    np.inf,
    True,
    "K",
    "2018-19",
    "é",
    'a"b',
    "a\nb",
    10**30,
    pd.Timestamp("2020-01-01"),
]
COLUMNS = ["student", "year", "teacher", "y", "age", "school", "weight"]
FORMULAS = [None, None, "y ~ C(year) + age", "y ~ 0", "y ~ year + C(school)", "log(y) ~ scale(age)"]


@st.composite
def messy_frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    student, year = np.divmod(np.arange(24), 3)
    values = [student, year, rng.integers(3, size=24), *rng.random((2, 24)), student % 2, 1.0]
    frame = pd.DataFrame(dict(zip(COLUMNS, values, strict=True))).astype(object)
    rows = st.integers(0, 23) | st.sampled_from([slice(None), slice(0, None, 3)])
    for row, column, junk in draw(
        st.lists(st.tuples(rows, st.integers(0, 6), st.sampled_from(JUNK)), max_size=3)
    ):
        frame.iloc[row, column] = junk
    kept = [
        *range(draw(st.sampled_from([24, 24, 24, 5, 1, 0]))),
        *draw(st.lists(st.integers(0, 23), max_size=2)),
    ]
    return draw(st.sampled_from([frame, frame.infer_objects()])).iloc[kept]


@settings(max_examples=200)
@given(
    data=messy_frames(),
    links=st.none() | messy_frames(),
    as_file=st.booleans(),
    formula=st.sampled_from(FORMULAS),
    duplicates=st.sampled_from(["error", "first", "last", "mean"]),
    groups=st.sampled_from([(), ("school",)]),
    slopes=st.sampled_from([(), ("age",)]),
)
def test_messy_tables_give_a_sound_roster_or_a_refusal(
    read, content, tmp_path_factory, data, links, as_file, formula, duplicates, groups, slopes
):
    source = data
    if as_file:
        source = tmp_path_factory.getbasetemp() / "messy.csv"
        data.to_csv(source, index=False)
    try:
        roster = read(
            source, links, formula=formula, duplicates=duplicates, groups=groups, slopes=slopes
        )
    except DataError:
        return
    assert (
        sum(roster.origin.accounting.values())
        == len(roster.origin.rows)
        == len(roster.origin.row_score)
    )
    assert np.isfinite(roster.scores.y).all() and np.isfinite(roster.fixed.x).all()
    assert np.all(np.diff(roster.scores.student * len(roster.tests.years) + roster.scores.year) > 0)
    assert np.all(np.diff(roster.tests.times) > 0)
    assert np.all(roster.teachers.share > 0) and np.isfinite(roster.teachers.slopes).all()
    years = np.concatenate(
        [each.year for each in (roster.scores, roster.teachers, *roster.groups.values())]
    )
    assert set(years) == set(range(len(roster.tests.years)))
    assert "Each test" in describe(roster)
    parts, arrays = roster_to_parts(roster)
    restored = roster_from_parts(json.loads(json.dumps(parts, allow_nan=False)), arrays)
    assert content(restored) == content(roster)

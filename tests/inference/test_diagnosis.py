"""A fit that fails names the cause that is in the data, and no other."""

import numpy as np
import pytest
from support import quiet_plug_in_fit

import jaxvam


def only_warning(data, **options):
    (warning,) = [
        text for text in quiet_plug_in_fit(data, **options).warnings if "singular" in text
    ]
    return warning


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("requests/thin_year.csv", "only 4 scores in year 2024"),
        (
            "search/thin_overlap.csv",
            "Only 6 students have scores in all of year 1 and year 2 and year 3 and year 4",
        ),
    ],
)
def test_too_few_scores_are_not_called_copies(reference_dir, file, cause):
    warning = only_warning(reference_dir / "faults" / file, persistence="VP")
    assert cause in warning and "copy" not in warning


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate("CP", n_students=200, seed=1).data


def test_a_copied_year_is_named(data):
    first = data["student"].map(data[data["year"] == 1].set_index("student")["y"])
    copied = data.assign(
        y=data["y"].where(data["year"] != 3, 2 * first + 5).where(data["y"].notna())
    )
    warning = only_warning(copied, persistence="CP")
    assert "year 1 and year 3 follow exactly from one another" in warning


def test_averages_of_classes_are_named(data):
    means = data.groupby(["year", "teacher"])["y"].transform("mean")
    averaged = data.assign(y=data["y"].where(data["year"] != 1, means).where(data["y"].notna()))
    assert "year 1 exactly: they may be averages of classes" in only_warning(
        averaged, persistence="CP"
    )


def test_a_thin_year_is_named(data):
    is_kept = (data["year"] < 3) | (data.groupby("year").cumcount() < 3)
    thin = data.assign(y=data["y"].where(is_kept))
    n_scores = np.sum(thin.loc[thin["year"] == 3, "y"].notna())
    assert f"only {n_scores} scores in year 3" in only_warning(thin, persistence="CP")

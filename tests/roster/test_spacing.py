"""Years whose labels are codes."""

import pytest

import jaxvam
from jaxvam.families.suitability import spacing_warnings
from jaxvam.options.fitting import ModelOptions

DECAY = ModelOptions("decay")


def relabelled(frame, labels):
    return frame.assign(year=frame["year"].map(dict(zip((1, 2, 3), labels, strict=True))))


@pytest.mark.parametrize(
    ("labels", "is_code"),
    [
        ((202130, 202210, 202220), True),
        ((20212, 20221, 20222), True),
        ((2021.2, 2022.1, 2022.2), True),
        ((213, 221, 222), True),
        ((2218, 2221, 2228), True),
        ((202110, 202210, 202310), True),
        ((1212, 1222, 1232), True),
        ((1209, 1211, 1215), True),
        ((20.2, 21.1, 21.2), True),
        ((2020.1, 2020.2, 2020.3), True),
        ((2.019, 2.02, 2.021), True),
        ((2012, 2013, 2022), False),
        ((2021, 2021.5, 2022.5), False),
        ((2562, 2564, 2565), False),
        ((0, 3, 24), False),
        (("2018-19", "2019-20", "2024-25"), False),
        (("2021-05-03", "2021-06-03", "2023-05-03"), False),
    ],
)
def test_codes_are_told_from_years(labels, is_code, frame, read):
    data = relabelled(frame, labels)
    assert len(spacing_warnings(read(data), DECAY)) == is_code
    assert not spacing_warnings(read(data), ModelOptions("VP", "intercept"))
    assert not spacing_warnings(read(data, year_spacing="even"), DECAY)


def test_toeplitz_minds_only_uneven_codes(frame, read):
    model = ModelOptions("CP", "toeplitz")
    assert not spacing_warnings(read(relabelled(frame, (202110, 202210, 202310))), model)
    assert spacing_warnings(read(relabelled(frame, (202130, 202210, 202220))), model)


def test_spacing_is_set_or_refused(frame, read, refusal):
    data = relabelled(frame, (202130, 202210, 202220))
    assert read(data, year_spacing="even").tests.times.tolist() == [0, 1, 2]
    assert read(data, year_spacing="0, 0.5,2").tests.stage_times.tolist() == [0, 0.5, 2]
    assert "2 times, and the data has 3 years" in refusal(data, year_spacing=[0, 1])
    for bad in ("uneven", [0, 2, 1], [0, 1, float("inf")], 1, {0, 1, 2}, []):
        assert "rising numbers" in refusal(data, year_spacing=bad)
    assert "no effect" in spacing_warnings(read(data, year_spacing="even"), ModelOptions())[0]


def test_term_codes(reference_dir, tmp_path):
    path = reference_dir / "faults/requests/term_codes.csv"
    model = {"persistence": "decay", "residual": "ar1"}
    with pytest.warns(jaxvam.FitWarning) as caught:
        jaxvam.fit(path, **model)
    assert "80, 10 years apart" in str(caught[0].message)
    fit = jaxvam.fit(path, year_spacing=[0, 1, 2], **model)
    assert fit.loglik == pytest.approx(-1266.3083, abs=0.005) and not fit.warnings
    fit.save(tmp_path / "fit")
    assert jaxvam.load(tmp_path / "fit").options == fit.options

"""Years as people type them."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.tables.wide import from_wide

DAYS = pd.to_datetime(["2019-05-03", "2021-05-04", "2022-05-03"])
FORMATS = [
    *["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y"],
    *["%m/%d/%y", "%d.%m.%y", "%d-%m-%Y", "%d %B %Y", "%B %d, %Y", "%d-%b-%y"],
    *["%d%b%Y", "%A, %d %B %Y", "%m/%d/%Y 12:00:00 AM", "%Y-%m-%dT23:30:00Z"],
    *["%Y-%m-%d 00:00:00+09:00"],
]
SPELLINGS = {each: list(DAYS.strftime(each)) for each in FORMATS} | {
    "unpadded": ["5/3/2019", "5/4/2021", "5/3/2022"],
    "mixed": ["3 May 2019", "2021-05-04", "May 3rd, 2022"],
    "Excel's numbers": [43588, 44320, 44684],
    "dates": list(DAYS.date),
    "timestamps": list(DAYS),
    "Tokyo": list(DAYS.tz_localize("Asia/Tokyo")),
    "Tokyo in UTC": list(DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")),
    "days": list(DAYS.to_period("D")),
}


def dated(table, years):
    return table.assign(year=list(years) * (len(table) // 3))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling(spelling, frame, read, tmp_path):
    data = dated(frame, SPELLINGS[spelling])[::-1]
    data.to_csv(tmp_path / "scores.csv", index=False)
    for roster in (read(data), read(tmp_path / "scores.csv")):
        assert roster.tests.times.tolist() == [0, 2, 3]
        assert (roster.scores.y.tolist(), roster.warnings) == (frame["y"].tolist(), [])


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("other", ["dates", "%d.%m.%Y"])
def test_a_date_matches_itself_spelt_otherwise(spelling, other, frame, links, read, content):
    for ours, theirs in [(spelling, other), (other, spelling)]:
        data, years = dated(frame, SPELLINGS[ours]), SPELLINGS[theirs]
        roster = read(data)
        assert content(read(data, dated(links, years))) == content(roster)
        assert content(read(data, year_order=years)) == content(roster)
        chosen = read(data, dated(links, years), where={"year": years[1:]})
        assert chosen.tests.years.tolist() == roster.tests.years[1:].tolist()
        new = read_new_rows(roster, dated(frame, years)[1:], None, roster.options)
        assert new.year.tolist() == roster.scores.year[1:].tolist()


def test_the_links_may_add_a_date_in_their_own_spelling(frame, links, read, refusal):
    data = dated(frame, ["", "13.05.2021", "12.05.2022"])[frame["year"] > 1]
    roster = read(data, dated(links, ["2020-05-14", "2021-05-13", "2022-05-12"]))
    assert roster.tests.times.tolist() == [0, 1, 2]
    assert np.bincount(roster.teachers.year).tolist() == [12, 12, 12]
    assert "in one way" in refusal(data, dated(links, ["5/14/2020", "5/13/2021", "5/12/2022"]))


def test_a_year_may_have_a_thousands_separator(frame, read):
    assert read(dated(frame, ["1,999", "2,000", "2,002"])).tests.times.tolist() == [
        1999,
        2000,
        2002,
    ]


def test_one_date_spelt_in_two_ways_is_one_year(frame, read):
    years = SPELLINGS["unpadded"] + SPELLINGS["%m/%d/%Y"] + SPELLINGS["dates"]
    data = frame.assign(year=years * 4)
    assert read(data).scores.year.tolist() == read(frame).scores.year.tolist()
    assert len(read(data, where={"year": years[:2]}).scores.y) == 24


def test_where_takes_dates_in_any_column(frame, read, refusal):
    data = frame.assign(tested=list(DAYS) * 12, code=SPELLINGS["Excel's numbers"] * 12)
    assert len(read(data, where={"tested": ["4 May 2021", "May 3, 2022"]}).scores.y) == 24
    assert len(read(data, where={"tested": "2021-05-04,2022-05-03"}).scores.y) == 24
    assert "no row has it" in refusal(data, where={"code": "2021-05-04"})


def test_a_wide_table_may_spell_its_dates_in_two_ways(frame):
    wide = frame.pivot(index="student", columns="year", values=["y", "teacher"])
    names = [*DAYS.strftime("y_%Y-%m-%d"), *DAYS.strftime("teacher_%d%b%Y")]
    long = from_wide(wide.set_axis(names, axis=1).reset_index())
    assert long[["teacher", "y"]].values.tolist() == frame[["teacher", "y"]].values.tolist()


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["9899", "9900", "0001"], [98, 99, 100]),
        ([9900, 1, 203], [99, 100, 102]),
        (["0809", "0910", "1011"], [8, 9, 10]),
        (["SY98-99", "SY99-00", "SY01-02"], [98, 99, 101]),
        (["1999-00 SY", "2000-01 SY", "School year 2002-03"], [1999, 2000, 2002]),
        (["1998-99", "1999-2000", "00/01"], [1998, 1999, 2000]),
        (["Oct 2019", "September 2020", "Oct 2022"], [0, 1, 3]),
        (["2019-05", "2020-05", "2022-04"], [0, 1, 3]),
        (["2019Q2", "2020Q2", "2022Q2"], [0, 1, 3]),
        (["1/10/2021", "25/4/2022", "1/10/2022"], [0, 206 / 365.25, 365 / 365.25]),
        (["05/03/99", "05/03/00", "05/03/01"], [0, 1, 2]),
        (["1998 to 1999", "1999 to 2000", "2001 to 2002"], [1998, 1999, 2001]),
        ([201020, 201110, 201120], [201020, 201110, 201120]),
        ([20211, 20212, 20221], [20211, 20212, 20221]),
    ],
)
def test_other_labels_tell_their_times(labels, times, frame, read, tmp_path):
    data = dated(frame, labels)[::-1]
    data.to_csv(tmp_path / "scores.csv", index=False)
    for roster in (read(data), read(tmp_path / "scores.csv")):
        assert (roster.tests.times.tolist(), roster.scores.y.tolist()) == (
            times,
            frame["y"].tolist(),
        )
        assert list(map(str, roster.tests.years)) == list(map(str, labels))


@pytest.mark.parametrize(
    ("labels", "meant"),
    [
        (["3/5/2021", "5/3/2021", "1/1/2022"], ["2021-03-05", "2021-05-03", "2022-01-01"]),
        (["20-05-09", "21-05-03", "22-05-06"], ["2020-05-09", "2021-05-03", "2022-05-06"]),
        (["21-05-23", "22-05-22", "24-05-21"], ["2021-05-23", "2022-05-22", "2024-05-21"]),
        (["21/05/03", "22/05/02", "24/05/01"], ["2021-05-03", "2022-05-02", "2024-05-01"]),
    ],
)
def test_dates_that_could_be_ordered_or_spaced_otherwise(labels, meant, frame, read, refusal):
    message = refusal(dated(frame, labels))
    assert "dates as in 2021-05-03" in message and "year_order=" in message
    assert read(dated(frame, labels), year_order=labels).scores.y.tolist() == frame["y"].tolist()
    if labels[0] != "3/5/2021":
        times = [int(day[:4]) - int(meant[0][:4]) for day in meant]
        assert read(dated(frame, labels), year_order=meant).tests.times.tolist() == times
    else:
        assert "Which of the dates" in refusal(dated(frame, labels), year_order=meant)


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y"])
def test_dates_of_one_order_and_two_spacings(form, frame, read):
    mondays = pd.to_datetime(["2021-05-03", "2022-05-02", "2024-05-06"])
    data = dated(frame, mondays.strftime(form))
    roster = read(data)
    (warning,) = roster.warnings
    assert roster.tests.times.tolist() == [0, 1, 3] and "taken to be 1, 2." in warning
    assert warning.text == warning
    assert read(data, year_order=data["year"][:3]).tests.times.tolist() == [0, 1, 3]
    assert read(data, year_order=list(mondays)).warnings == []
    terms = dated(frame, pd.to_datetime(["2020-12-01", "2021-05-01", "2021-12-01"]).strftime(form))
    for roster in (read(terms), read(terms, year_order=terms["year"][:3])):
        (warning,) = roster.warnings
        assert roster.tests.times.tolist() == [0, 1, 2] and "taken to be 1, 1." in warning
    spaced = read(terms, year_spacing=[0, 0.5, 1])
    assert (spaced.scores.y.tolist(), spaced.warnings) == (frame["y"].tolist(), [])


@pytest.mark.parametrize(
    "labels",
    [
        ["2021-1", "2021-2", "2022-1"],
        ["2021 T1", "2021 T3", "2022 T1"],
        ["3 May", "4 June", "5 July"],
        ["FY99", "FY00", "FY02"],
        ["11.2019", "10.2020", "09.2022"],
        ["May-99", "May-00", "May-02"],
        ["Q4 2020", "Q4 2021", "Q4 2023"],
        ["2020年5月", "2021年5月", "2023年4月"],
        ["2021m5", "2022m4", "2024m5"],
        ["050321", "050222", "050124"],
        ["20052021", "19052022", "18052023"],
        [280421, 30522, 290424],
        [40001, 40002, 40003],
        [21670, 22401, 22766],
        ["13/5/2020", "5/13/2021", "5/13/2022"],
        ["2021-02-30", "2022-02-28", "2023-02-28"],
        ["2021-05-03 09:00", "2021-05-03 14:00", "2022-05-03 09:00"],
        [datetime.time(9), datetime.time(12), datetime.time(15)],
    ],
)
def test_what_only_looks_like_dates_needs_an_order(labels, frame, read, refusal):
    assert "is not clear" in refusal(dated(frame, labels))
    assert read(dated(frame, labels), year_order=labels).tests.times.tolist() == [0, 1, 2]

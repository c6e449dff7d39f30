import datetime
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import nsemgen as ng
from nsemgen.reading.data.series import read_series

CLEAN = "day,count\n0,1.5\n1,1120\n3,-2.25\n"


def read(data, group=None, t0=None, unit=None):
    series = read_series(data, ["count"], "day", group, t0, unit)
    is_seen = ~np.isnan(series.values[:, 0])
    return series.times[is_seen].tolist(), series.values[is_seen, 0].tolist()


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding))
    return tmp_path / "data.csv"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        "day;count\n0;1,5\n1;1.120\n3;-2,25\n",
        'sep=,\n"day","count"\n0,"1,5"\n1,"1 120"\n3,"−2,25"',
        'Count by day, 2024\n\n,\n Day , COUNT ,\n3,-2.25,\n\n0,1.5e0,\n2,NA,\n,,\n1,"1,120",\nSource: a survey\n',
        "# a day count\n# day\tcount\n0\t1.5\n2\t\n1\t+1120\nday\tcount\n3\t-2.25",
        "day   count\n0     1.5\n1     1120\n3     -2.25\n",
        "| day | count |\n|---|---|\n| 0 | 1.5 |\n| 1 | 1120 |\n| 3 | -2.25 |\n",
        ',note,count,day\n0,"a,\nb",1.5,0\n1,,1120,1\n2,x,#N/A,2\n3,,-2.25,3',
    ],
)
def test_a_file_as_people_save_it(tmp_path, text, encoding):
    assert read(saved(tmp_path, text, encoding)) == ([0, 1, 3], [1.5, 1120, -2.25])


@pytest.mark.parametrize(
    ("days", "unit", "times"),
    [
        (["2024-02-28", "2024-02-29", "2024-03-02"], "day", [0, 1, 3]),
        (["28/02/2024", "29/02/2024", "2/3/2024"], "days", [0, 1, 3]),
        (["2/28/24", "2/29/24", "3/2/24"], "hour", [0, 24, 72]),
        (["01.03.2024", "02.03.2024", "04.03.2024"], "day", [0, 1, 3]),
        (["28 Feb 2024", "Feb 29, 2024", "2 March 2024"], "day", [0, 1, 3]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:00Z"], "hour", [0, 1, 3]),
        ([20240228, 20240229, 20240302], "day", [0, 1, 3]),
        (["1959-03-31", "1959-06-30", "1960-03-31"], "year", [0, 0.25, 1]),
        (["1959Q1", "1959Q2", "1960Q1"], "year", [0, 0.25, 1]),
        ([datetime.date(2024, 1, day) for day in (1, 8, 22)], "week", [0, 1, 3]),
        (pd.to_timedelta([0, 1, 3], unit="min"), "second", [0, 60, 180]),
    ],
)
def test_dates(days, unit, times):
    assert read({"day": days, "count": [1, 2, 3]}, unit=unit)[0] == times
    with pytest.raises(ng.ModelError, match="time_unit"):
        read({"day": days, "count": [1, 2, 3]})


def test_an_index_of_dates_and_a_start_that_is_one():
    frame = pd.DataFrame({"count": pd.array([1, None, 3], "Int64")}, pd.date_range("2024-01-03", periods=3, name="Day"))
    assert read(frame, t0="2024-01-01", unit="day") == ([2, 4], [1, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,count\n0,1,5\n", "Line 2 has more cells"),
        ('day,count\n0,"1,120"\n1,963', "Line 2 has '1,120' .* one for thousands"),
        ("day;count\n0;1.120\n1;963", "one for thousands"),
        ("day;count\n0;1.5\n1;2,5", "decimal points and decimal commas"),
        (CLEAN + "Total,1119.25", "Line 5 has 'Total' in the column 'day', which is not a number"),
        (CLEAN + "#DIV/0!,5", "Line 5 has '#DIV/0!'"),
        (CLEAN + "4,<5", "Line 5 has '<5'"),
        (CLEAN + ",7", "Line 5 has values, but nothing in the column 'day'"),
        ("day,count\n01/02/2024,1\n03/02/2024,2", "which is the day"),
        ("day,count,count\n0,1,2", "2 columns named 'count'"),
        ("time;cases\n0;1", "no column 'day'. Choose from 'time', 'cases'"),
        ("day,count\n", "has no values"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, message):
    with pytest.raises(ng.ModelError, match=f"data.csv: .*{message}"):
        read(saved(tmp_path, text), unit="day")


FLOW = [1871, 1872, 1873], [1120, 963, 1210]


@pytest.mark.parametrize(
    "text",
    [
        "# year flow rain\n1871 1120 5\n1872 963 6\n1873 1210 7\n",
        "#year,flow,rain\n1871,1120,5\n# 1870,2,3\n1872,963,6\n1873,1210,7\n",
        "# the flow by year\n# year flow rain\n1.871e+03 1.12e+03 5\n1872 963 6\n1873 1210 7\n",
        "year (AD) flow [m3] rain\n1871 1120 5\n1872 963 6\n1873 1210 7\n",
        "year  rain  flow\n1871     5  1120\n1872         963\n1873     7  1210\n1874     8\n",
        "year  total rain  flow\n1871  5           1120\n1872  6           963\n1873  7           1210\n",
        "year,flow,note\n1871,1120,wet\n1872,963\n1873,1210\n",
        "id,year,flow\n#9,1871,1120\n#10,1872,963\n# a note, with, commas\n#11,1873,1210\n",
        '"year" "flow"\n"1" 1871 1120\n"2" 1872 963\n"7" 1873 1210\n',
        "year\tflow\n1\t1871\t1120\n2\t1872\t963\n3\t1873\t1210\n",
        'year,flow,note\n# it is 5" deep\n1871,1120,\n1872,963,\n1873,1210,\n',
    ],
)
def test_columns_never_shift(tmp_path, text):
    series = read_series(saved(tmp_path, text), ["flow"], "year", None, None, None)
    assert (series.times[:3].tolist(), series.values[:3, 0].tolist()) == FLOW
    assert np.isnan(series.values[3:]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,flow,note\n1871,1,120\n1872,963,dry\n", "Line 2 may hold 1 and then another cell, or .* 1120"),
        ("year,flow,note\n1871,1,120\n1872,963\n", "Line 2 may hold 1 and"),
        ("year\tflow\n1871\t1.120\n1872\t963\n", "one for thousands"),
        ("year flow rain\n1871 1120 5\n1872 6\n", "Line 3 has 2 cells where the header has 3"),
        ("year,flow,rain\n1871,1120,5\n1872,6\n", "Line 3 has 2 cells"),
        ("year mean rain flow\n1871 5 1120\n1872 6 963\n", "no space in a name"),
        ("id,year,flow\na,1871,1120\nb;1872;963\n", "Line 3 has 1 cells"),
        ('year,flow,note\n1871,1120,"wet\n1872,963,dry\n', "a quote is opened"),
    ],
)
def test_a_row_that_does_not_match_is_refused(tmp_path, text, message):
    with pytest.raises(ng.ModelError, match=message):
        read_series(saved(tmp_path, text), ["flow"], "year", None, None, None)


@pytest.mark.parametrize(
    ("days", "unit", "times"),
    [
        (["Fri 05/01/2024", "Sat 06/01/2024", "Sun 14/01/2024"], "day", [0, 1, 9]),
        (["Fri 05/01/2024", "Sat 06/01/2024", "Mon 08/01/2024"], "day", [0, 1, 3]),
        (["08:00 11/01/2024", "20:00 12/01/2024", "08:00 13/01/2024"], "day", [0, 1.5, 2]),
        (["11. 1. 2024", "12. 1. 2024", "1. 2. 2024"], "day", [0, 1, 21]),
        (["05-Jan-24", "06-Jan-24", "05-Feb-24"], "day", [0, 1, 31]),
        (["Jun-23", "Jul-23", "Jan-24"], "month", [0, 1, 7]),
        (["1/13/2024 11:00 AM", "1/13/2024 12:30 PM", "1/14/2024 12:00 AM"], "hour", [0, 1.5, 13]),
        (["08:00:00", "08:30:00", "26:00:00"], "hour", [8, 8.5, 26]),
        (["2024-01-05 08:00", "2024-01-05 08:15", "2024-01-05 08:45"], "year", np.array([0, 1, 3]) / 4 / 8766),
        (pd.date_range("2024-02-01", periods=3, freq="MS", tz="Europe/Berlin"), "month", [0, 1, 2]),
        (pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"), "hour", [0, 24, 47]),
        (pd.period_range("2024-01", periods=3, freq="M"), "month", [0, 1, 2]),
    ],
)
def test_one_format_fits_the_column(days, unit, times):
    assert read({"day": days, "count": [1, 2, 3]}, unit=unit)[0] == pytest.approx(times, rel=1e-12)


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (["08:00 11/01/2024", "08:00 12/01/2024"], "11 January 2024 or 01 November 2024"),
        (["24-01-05", "24-01-06"], "24 January 2005 or 05 January 2024"),
        (["24/01/05", "24/01/06"], "which is the day"),
        (["13/01/2024", "01/14/2024"], "fits no format that the dates before it do"),
        (["Jun-23", "Jun-24"], "a day or a year"),
        (["22:00", "23:00", "00:00"], "on the next day"),
        (["2024-01-05 08:00Z", "2024-01-05 09:00"], "some have none"),
    ],
)
def test_dates_with_two_readings(days, message):
    with pytest.raises(ng.ModelError, match=message):
        read({"day": days, "count": range(len(days))}, unit="day")


def test_no_argument_is_ignored():
    with pytest.raises(ng.ModelError, match="time_unit cannot be 'banana'"):
        read({"day": [1, 2], "count": [1, 2]}, unit="banana")
    assert read({"day": [1871, 1872], "count": [1, 2]}, unit="year")[0] == [1871, 1872]
    for days, kind in (([201001, 201002], "packed"), ([2024010500, 2024010506], "packed"), ([1.7e9, 1.71e9], "Unix")):
        with pytest.warns(ng.NsemgenWarning, match=kind):
            assert read({"day": days, "count": [1, 2]}, unit="day")[0] == days
    days = pd.date_range("2024-01-02", periods=2, tz="America/New_York")
    assert read({"day": days, "count": [1, 2]}, t0="2024-01-01", unit="hour")[0] == [24, 48]
    assert read({"day": ["13/02/2024", "14/02/2024"], "count": [1, 2]}, t0="01/02/2024", unit="day")[0] == [12, 13]


def test_indexes_datasets_and_series():
    days, count = pd.date_range("2024-01-03", periods=3), [1.0, 2, 3]
    dataset = xr.Dataset({"count": ("time", count), "other": ("depth", [1, 2])}, {"time": days})
    for data in (pd.DataFrame({"count": count}, days), dataset, {"count": pd.Series(count, days)}):
        series = read_series(data, ["count"], None, None, None, "day")
        assert (series.times.tolist(), series.values[:, 0].tolist()) == ([0, 1, 2], count)
    assert series.summary == "Read 3 rows of count, with the index from 0 to 2 days since 2024-01-03"
    assert read({"day": pd.Series([0, 1, 2]), "count": pd.Series(count)[::-1]}) == ([0, 1, 2], count)
    with pytest.raises(ng.ModelError, match="by label or by position"):
        read({"day": pd.Series([0, 1, 2]), "count": pd.Series(count, [1, 2, 3])})


def test_labels_that_mean_one_group():
    labels = ["none", "1", "1.0", "é", "e\u0301", "none"]
    series = read_series({"t": range(6), "y": range(6), "g": labels}, ["y"], "t", "g", None, None)
    assert (series.groups.tolist(), series.firsts.tolist()) == (["none", "none", "é", "é", "1", "1"], [0, 2, 4])


FORMATS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%a %d/%m/%Y",
    "%d-%b-%y",
    "%y-%m-%d",
    "%H:%M %m/%d/%y",
    None,
]
VALUES = st.none() | st.integers(-3000, 3000) | st.integers(-(10**6), 10**6).map(lambda k: k / 16)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(0, 400), VALUES, VALUES), min_size=2, max_size=8, unique_by=lambda row: row[0]),
    st.permutations(["t", "y", "z", "note"]),
    st.sampled_from([",", ";", "\t", "|", " ", "aligned"]),
    st.sampled_from(FORMATS),
    st.sampled_from(["", "NA", "nan"]),
    st.sampled_from(["", "# ", "A title\n\n", "# t and y\n"]),
    st.booleans(),
    st.booleans(),
)
def test_a_table_comes_back_whole_or_is_refused(
    tmp_path_factory, rows, names, separator, dates, gap, lead, commas, quotes
):
    def number(value):
        return gap if value is None else str(value).replace(".", "," if commas else ".")

    def line(cells):
        cells = [f'"{cell}"' if quotes and (separator in cell or " " in cell) else cell for cell in cells]
        return "".join(cell.rjust(20) for cell in cells) if separator == "aligned" else separator.join(cells)

    rows, start = sorted(rows), datetime.datetime(2024, 1, 1)
    table = [
        {
            "t": (start + datetime.timedelta(t)).strftime(dates) if dates else str(t),
            "y": number(y),
            "z": number(z),
            "note": "ok",
        }
        for t, y, z in rows
    ]
    text = lead + "\n".join([line(names), *(line([row[name] for name in names]) for row in table)])
    try:
        series = read_series(
            saved(tmp_path_factory.mktemp("table"), text), ["y", "z"], "t", None, None, dates and "day"
        )
    except ng.ModelError:
        is_plain = separator in ",;\t|" and not commas and dates in (None, "%Y-%m-%d", "%d-%b-%y")
        assert (
            not is_plain or any(all(row[k] is None for row in rows) for k in (1, 2)) or re.search(r"\d\.\d{3}\b", text)
        )
        return
    truth = np.array(rows, dtype=float)
    np.testing.assert_array_equal(series.values, truth[:, 1:])
    np.testing.assert_array_equal(series.times, truth[:, 0] - (truth[0, 0] if dates else 0))


def test_a_total_is_no_group():
    with pytest.raises(ng.ModelError, match="Row 2 has 'Total' in the column 'g'"):
        read_series({"t": [1, 2, 3], "y": [4, 5, 9], "g": ["a", "a", "Total"]}, ["y"], "t", "g", None, None)

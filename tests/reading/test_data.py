import datetime

import numpy as np
import pandas as pd
import pytest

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

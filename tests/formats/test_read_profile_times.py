"""The time steps of profiles, as markets, meters, spreadsheets and pandas write them."""

import datetime

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900
from small_nets import two_buses

from pandapower_scopf import InputError, ScopfWarning, read_profiles

pytestmark = pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning")

OVER_MIDNIGHT = pd.date_range("2024-01-31 22:00", periods=3, freq="h")


@pytest.fixture(scope="module")
def net():
    return two_buses()


@pytest.fixture
def read(tmp_path, net):
    def read(times, titles="time"):
        """`times` has the time cells of each row, with | between two rows."""
        rows = [f"{time};{step}" for step, time in enumerate(times.split("|"))]
        (tmp_path / "load.p_mw.csv").write_text("\n".join([f"{titles};0", *rows]), encoding="utf-8")
        frame = read_profiles(tmp_path / "load.p_mw.csv", net)["load", "p_mw"]
        assert frame.to_dict("list") == {0: list(range(len(rows)))}
        return frame.index

    return read


@pytest.mark.parametrize(
    ("titles", "times"),
    [
        ("time", "2024-01-31 22:00-23:00|2024-01-31 23:00-24:00|2024-02-01 00:00-01:00"),
        ("time", "31.01.2024 22:00 – 23:00|31.01.2024 23:00 – 00:00|01.02.2024 0:00 – 1:00"),
        ("time", "2024-01-31 22-23|2024-01-31 23-00|2024-02-01 00-01"),
        ("time", "2024-01-31 22:00-22:59|2024-01-31 23:00-23:59|2024-02-01 00:00-00:59"),
        (
            "MTU (CET/CEST)",
            "31.01.2024 22:00 - 31.01.2024 23:00 (CET/CEST)|31.01.2024 23:00 - 01.02.2024 00:00 (CET/CEST)|"
            "01.02.2024 00:00 - 01.02.2024 01:00 (CET/CEST)",
        ),
        ("time", "31 Jan 2024 22:00|31 January 2024 23:00|1 Feb 2024"),
        ("time", "31-Jan-24 10:00 PM|31-Jan-24 11:00 PM|31-Jan-24 24:00"),
        ("time", "Jan 31, 2024 22:00|Wed, 31 Jan 2024 23:00|Feb 1, 2024 00:00"),
        ("Datum;Uhrzeit", "31.01.2024;22:00|31.01.2024;23:00|31.01.2024;24:00"),
        ("time;date", "10:00 PM;1/31/2024|11:00 PM;1/31/2024|12:00 AM;2/1/2024"),
        ("date;time", "45322;22:00|45322;23:00|45323;00:00"),
        ("date;hours", "2024-01-31;22 - 23|2024-01-31;23 - 00|2024-02-01;00 - 01"),
        ("date;from;to", "2024-01-31;22:00;23:00|2024-01-31;23:00;00:00|2024-02-01;00:00;01:00"),
        ("from;to", "31.01.24 22:00;31.01.24 23:00|31.01.24 23:00;01.02.24 00:00|01.02.24 00:00;01.02.24 01:00"),
        ("date;hour", "2024-01-31;22|2024-01-31;23|2024-02-01;0"),
        ("date;Hour Ending", "2024-01-31;23|2024-01-31;24|2024-02-01;1"),
        ("Year;Month;Day;Period", "2024;1;31;23|2024;1;31;24|2024;2;1;1"),
        ("day;month;year;hour;minute", "31;1;2024;22;0|31;1;2024;23;0|1;2;2024;0;0"),
        ("year;month;day;time", "2024;01;31;22:00|2024;01;31;23:00|2024;02;01;00:00"),
    ],
)
def test_spellings_of_three_hours_read_alike(read, titles, times):
    assert read(times, titles).tolist() == OVER_MIDNIGHT.tolist()


@pytest.mark.parametrize(
    "times",
    [
        "08:00-08:15|08:15-08:30",
        "8:00 AM to 8:15 AM|8:15 AM to 8:30 AM",
        "0 days 08:00:00|0 days 08:15:00",
        "PT8H|P0DT8H15M0S",
        "480 min|495 min",
    ],
)
def test_times_without_a_date_are_durations(read, times):
    assert read(times).tolist() == [pd.Timedelta("8h"), pd.Timedelta("8h15min")]


def test_durations_go_on_beyond_a_day(read):
    assert read("23:00:00|1 day, 0:00:00|1 days 01:00:00|26:00").equals(pd.timedelta_range("23h", "26h", freq="h"))


@pytest.mark.parametrize(
    ("times", "starts"),
    [
        ("2026-02-17 08:00-09:00|2026-02-17 09:00-10:00", ["2026-02-17 08:00", "2026-02-17 09:00"]),
        ("2026-02-17 0800-0900|2026-02-17 0900-1000", ["2026-02-17 08:00", "2026-02-17 09:00"]),
        ("2026-02-17 23:00-00:00|2026-02-18 00:00-01:00", ["2026-02-17 23:00", "2026-02-18 00:00"]),
        ("2026-02-17 08:00-09:00+01:00|2026-02-17 09:00-10:00+01:00", ["2026-02-17 07:00Z", "2026-02-17 08:00Z"]),
        ("2026-02-17 04:00-05:00|2026-02-17 05:00-05:00", ["2026-02-17 09:00Z", "2026-02-17 10:00Z"]),
        ("2026-03-08 01:00-05:00|2026-03-08 03:00-04:00", ["2026-03-08 06:00Z", "2026-03-08 07:00Z"]),
        ("2026-11-01 01:00-04:00|2026-11-01 01:00-05:00", ["2026-11-01 05:00Z", "2026-11-01 06:00Z"]),
        ("17-02-2026|18-02-2026", ["2026-02-17", "2026-02-18"]),
        ("2026-02-17 04:00:00-05:00", ["2026-02-17 09:00Z"]),
        ("2026-02-17T08:00Z/2026-02-17T09:00Z", ["2026-02-17 08:00Z"]),
    ],
)
def test_a_span_is_told_from_a_utc_offset(read, times, starts):
    assert read(times).tolist() == [pd.Timestamp(start) for start in starts]


def test_spans_keep_the_wall_clock_where_it_changes(read):
    spans = (
        "30/03/2025 00:00:00 - 30/03/2025 01:00:00|30/03/2025 01:00:00 (CET) - 30/03/2025 03:00:00 (CEST)|"
        "30/03/2025 03:00:00 (CEST) - 30/03/2025 04:00:00"
    )
    assert read(spans).hour.tolist() == [0, 1, 3]


@pytest.mark.parametrize("step_min", [60, 30, 5])
@pytest.mark.parametrize("n_days", [1, 2])
def test_the_periods_of_a_day_show_their_length(read, step_min, n_days):
    periods = range(1, 1440 // step_min + 1)
    times = "|".join(f"2020;1;{day + 1};{period}" for day in range(n_days) for period in periods)
    expected = pd.date_range("2020-01-01", periods=n_days * len(periods), freq=f"{step_min}min")
    assert read(times, "Year;Month;Day;Period").equals(expected)


def test_some_periods_of_one_day_keep_their_numbers(read):
    with pytest.warns(ScopfWarning, match="no whole day"):
        assert read("2020;1;1;1|2020;1;1;2", "Year;Month;Day;Period").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("titles", "times", "message"),
    [
        ("time", "2026-02-17 08:00-09:00", "could be a time span or have a UTC offset"),
        ("time", "08:00-08:15|09:00-09:15", "line 2: the time span '08:00-08:15' does not last"),
        ("time", "2026-02-17 08:00-09:00|2026-02-17 09:00-10:00|2026-02-17 10:00-12:00", "line 4: the time span"),
        ("time", "08:00-09:00|09:00", "line 3: '09:00' is no time step like '08:00-09:00'"),
        ("time", "31 Feb 2024|1 Mar 2024", "line 2: '31 Feb 2024' is no time step"),
        ("date;time", "01/02/2024;08:00|01/02/2024;09:00", "could have its day or its month first"),
        ("date;time", "2024-02-01 07:00;08:00", "is no plain date"),
        ("date;time", "2024-02-01;08:00|;09:00", "line 3: an empty cell is no time step"),
        ("date;hour", "2024-10-27;24|2024-10-27;25", "line 3: the hour 25 is beyond the last, 24"),
        ("date;hour", "2024-10-27;1,5", "the hour must be a whole number"),
        ("date;period", "2024-01-01;3|2024-01-02;1", "a day ends after 3 periods"),
        ("year;month;day", "2024;13;1", "'2024-13-1' is no time step"),
    ],
)
def test_times_that_are_ambiguous_or_wrong_are_named(read, titles, times, message):
    with pytest.raises(InputError, match=message):
        read(times, titles)


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("number_format", ["hh:mm", "[h]:mm"])
def test_a_workbooks_times_of_day_may_reach_24(tmp_path, net, epoch, number_format):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", 0])
    for line, hour in enumerate((23, 24, 25), 2):
        book.active.append([hour / 24, 50])
        book.active.cell(line, 1).number_format = number_format
    book.save(tmp_path / "load.p_mw.xlsx")
    assert read_profiles(tmp_path, net)["load", "p_mw"].index.equals(pd.timedelta_range("23h", "25h", freq="h"))


def test_a_workbooks_date_may_be_merged_over_its_times_of_day(tmp_path, net):
    book = openpyxl.Workbook()
    book.active.append(["date", "time", 0])
    for date, hour in ((datetime.date(2024, 1, 31), 22), (None, 23), (None, 24)):
        book.active.append([date, hour / 24, 50])
        book.active.cell(book.active.max_row, 2).number_format = "hh:mm"
    book.active.merge_cells("A2:A4")
    book.save(tmp_path / "load.p_mw.xlsx")
    assert read_profiles(tmp_path, net)["load", "p_mw"].index.equals(OVER_MIDNIGHT)

import http.server
import threading
from datetime import date, timedelta
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sbi_sabc.tasks import get_task, load_record, records

VALUES = [round(50 + 40 * (i % 11) / 7, 2) for i in range(300)]
ROWS = [(str(1700 + i), str(value)) for i, value in enumerate(VALUES)]


def write(rows):
    Path("record.csv").write_text("\n".join(",".join(row) for row in rows))
    return "record.csv"


def test_the_real_records_give_the_check_values(data):
    def moduli(name):
        record = load_record(data / "sunspots" / name)
        return len(record.values), get_task("solar_dynamo").summarise(record.values)

    length, s = moduli("SN_y_tot_V2.0.csv")
    assert length == 271 and s[:6].tolist() == pytest.approx(
        [39.448, 0.440, 1.761, 1.839, 11.811, 2.119], abs=2e-3
    )
    length, s = moduli("SN_Usoskin.csv")
    assert length == 929 and s[[0, 1, 14]].tolist() == pytest.approx(
        [11.553, 1.443, 4.598], abs=2e-3
    )
    monthly = load_record(data / "sunspots" / "SN_m_tot_V2.0.csv")
    assert len(monthly.values) == 3251 and monthly.samples_per_year == 12


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("  ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([[], ["Année, nombre"], ["Sunspots of 300 years", "", "year;value"]]),
)
def test_files_as_people_save_them(tmp_path_factory, encoding, marks, newline, head):
    lines = [marks[0].join([year, value.replace(".", marks[1])]) for year, value in ROWS]
    path = tmp_path_factory.mktemp("records") / "record.txt"
    path.write_bytes(newline.join(head + lines + [""]).encode(encoding))
    assert torch.equal(load_record(path).values, torch.tensor(VALUES))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (ROWS[:100] + ROWS[103:], "gap"),
        ([*ROWS[:100], ("1800", "NA"), *ROWS[101:]], "line 101: the value at 1800 is missing"),
        ([("1700", "#VALUE!"), *ROWS[1:]], "line 1: the value at 1700 is missing"),
        (ROWS[:50], "too short"),
        (ROWS + ROWS[-1:], "twice"),
        ([], "no rows"),
        ([(f"1/1/{year[2:]}", value) for year, value in ROWS], "the year in full"),
        ([*ROWS[:100], ("1800-13-45", "1"), *ROWS[101:]], "line 101: '1800-13-45' is no date"),
        ([("1700-13-45", "1"), *ROWS[1:]], "line 1: '1700-13-45' is no date"),
        ([(f"{year[0]}.{year[1:]}", value) for year, value in ROWS], "thousands"),
    ],
)
def test_a_faulty_record_names_the_cause(rows, cause):
    with pytest.raises(ValueError, match=cause):
        load_record(write(rows))


def test_a_guess_among_several_values_is_told():
    with pytest.warns(UserWarning, match="first of them is taken"):
        record = load_record(write((value, "0.5", year) for year, value in ROWS))
    assert torch.equal(record.values, torch.tensor(VALUES))


def test_the_value_may_come_first():
    assert torch.equal(load_record(write(row[::-1] for row in ROWS)).values, torch.tensor(VALUES))


@pytest.mark.parametrize(
    "line",
    [
        "{year}-01-01,{value}",
        "01.01.{year};{value}",
        "1 Jan {year},{value}",
        '"January 1, {year}",{value}',
        "1/1/{year} 12:00:00 AM,{value}",
        "{year}-01-01T00:00:00+01:00,{value}",
        "{year},May,{value}",
        "{year}-01-01 00:00:00,{value}",
        "{year},cycle 3 of 5,{value}",
        '{year},"a note,\nin two lines",{value}',
        "{year} a quiet sun {value}",
        "{value},{year},a remark",
        "{index},{year},{value}",
    ],
)
def test_dates_remarks_and_column_orders_give_the_same_record(line):
    lines = [line.format(index=i, year=year, value=value) for i, (year, value) in enumerate(ROWS)]
    Path("other.txt").write_text("\n".join(["what is in this table", *lines]))
    record, clean = load_record("other.txt"), load_record(write(ROWS))
    assert torch.equal(record.values, clean.values) and torch.equal(record.times, clean.times)


@pytest.mark.parametrize("form", ["{y}-{m:02}", "01/{m:02}/{y}", "{m}/1/{y}", "15.{m}.{y}"])
def test_monthly_dates_in_any_order(form):
    months = [(1700 + i // 12, i % 12 + 1, str(value)) for i, value in enumerate(VALUES)]
    clean = load_record(write((str(y), str(m), value) for y, m, value in months))
    record = load_record(write((form.format(y=y, m=m), value) for y, m, value in months))
    assert torch.equal(record.values, clean.values) and record.samples_per_year == 12
    assert torch.allclose(record.times, clean.times, rtol=0, atol=1e-8)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"])
@pytest.mark.parametrize("year", [2000, 2001])
def test_daily_dates_in_any_order(form, year):
    days = [date(year, 1, 1) + timedelta(i) for i in range(len(VALUES))]
    record = load_record(write(zip((f"{d:{form}}" for d in days), map(str, VALUES), strict=True)))
    assert torch.equal(record.values, torch.tensor(VALUES))
    assert record.times[0] == year and record.samples_per_year == (366 if year == 2000 else 365)


@pytest.mark.parametrize("form", ["{y}-01-01", "{y:04}-01-01", "01.01.{y}", "1 Jan {y}"])
def test_dates_before_the_year_1000(form):
    record = load_record(write((form.format(y=900 + i), str(v)) for i, v in enumerate(VALUES)))
    assert record.times.tolist() == list(range(900, 1200))


def test_a_spreadsheets_day_numbers_do_not_pass_for_years_in_silence():
    with pytest.warns(UserWarning, match="day numbers"):
        load_record(write((str(36892 + i), str(value)) for i, value in enumerate(VALUES)))


def test_evenly_spread_values_are_not_taken_for_the_time():
    values = [7.0 * i % 300 + 5 for i in range(300)]
    record = load_record(write((str(value), str(1700 + i)) for i, value in enumerate(values)))
    assert record.values.tolist() == values


def test_windows_dashes_and_fixed_spaces():
    Path("record.csv").write_text("".join(f"{y}\xa0;–{v}\n" for y, v in ROWS), "cp1252")
    assert torch.equal(load_record("record.csv").values, -torch.tensor(VALUES))


def test_the_download_is_cached_with_its_credit(tmp_path, monkeypatch):
    Path("SN_y_tot_V2.0.csv").write_text(
        "".join(f"{1749.5 + i}; {v}; -1.0; -1;1\n" for i, v in enumerate(VALUES))
    )
    monkeypatch.setattr(records.platformdirs, "user_cache_path", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler) as server:
        monkeypatch.setattr(records, "_SILSO_URL", f"http://127.0.0.1:{server.server_port}/")
        threading.Thread(target=server.serve_forever).start()
        try:
            with pytest.warns(UserWarning, match="CC BY-NC"):
                first = load_record()
        finally:
            server.shutdown()
    with pytest.warns(UserWarning, match="SILSO"):
        assert torch.equal(load_record().values, first.values) and len(first.values) == 271
    with pytest.raises(OSError, match="by other means and pass its path"):
        load_record(monthly=True)

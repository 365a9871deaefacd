"""Reading a text file with a table of numbers and dates, as people and spreadsheets save it."""

import calendar
import csv
import functools
import io
import itertools
import json
import re
import unicodedata
from datetime import datetime

import dateutil.parser
import numpy as np

Rows = list[tuple[int, list[str]]]  # each row's line number and its cells

_ARCHIVES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"  # how xlsx, xls and gzip files begin
_DELIMITERS = ";\t| ,"
# Minus signs and dashes, the dash and the fixed space of Windows' code pages, and invisible marks.
_PLAIN_CHARACTERS = str.maketrans("\u2212\u2013\udc96\udca0", "--- ", "\ufeff\u200b\x1a")
_NUMBER = re.compile(r"[+-]?(\d{1,40}([.,]\d{0,40})?|[.,]\d{1,40})([eE][+-]?\d{1,2})?")
_GROUPED_YEAR = re.compile(r"[1-9]\d?[ .,']\d{3}([.,]\d+)?")
# dateutil makes a date of almost anything, such as "May" or "1700 12". It is asked only about cells
# that begin with a full year and a month, in numbers or with the month's name.
_YEAR_AND_MONTH = re.compile(
    r"\d{3,4}([-/]\w|\.\d\d?\.)|\d\d?([-/]|[-/.]\d\d?[-/.])\d{3,4}\b"
    r"|(\d\d?\W{0,2})?[A-Za-z]{3,9}\W{1,2}(\d\d?\W{1,2})?\d{3,4}\b|\d{3,4} [A-Za-z]{3}"
)
_LEADING_DAY = re.compile(r"\d\d?(?!\d)")
_LONGEST_DATE = 40  # characters
_FEWEST_VALUES = 0.05  # as a share of a column's cells; a column with fewer holds remarks
_MOST_COLUMNS = 200


def decode(data: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32.

    Other encodings agree with UTF-8 on digits and delimiters, so only their words come out wrong.
    """
    if data.startswith(_ARCHIVES):
        raise ValueError("this is a workbook or an archive. Save the table as CSV.")
    return data.decode(json.detect_encoding(data), errors="surrogateescape")


def read_table(text: str) -> Rows:
    """Return the table's rows, without titles, footers and columns of remarks.

    Dates are turned into decimal years. The delimiter is the one that yields the most numbers:
    `csv.Sniffer`, which `pandas.read_csv(sep=None)` calls, is misled by titles and decimal commas.
    """
    text = unicodedata.normalize("NFKC", text)
    text = text.translate(_PLAIN_CHARACTERS)
    lines = ["" if line.lstrip()[:1] == "#" else line.strip(" ") for line in text.splitlines()]
    rows = max((_split(lines, delimiter) for delimiter in _DELIMITERS), key=_characters_understood)
    _refuse_grouped_years(rows)
    rows = _without_remarks(rows)
    data = [i for i, (_, cells) in enumerate(rows) if len(cells) > 1 and _is_data(cells)]
    if not data:
        raise ValueError("no two columns hold dates or numbers throughout. Mend the table.")
    return _with_years(rows[data[0] : data[-1] + 1])


def column(rows: Rows, index: int) -> np.ndarray:
    """Return the numbers of a column, with NaN for every cell that holds none."""
    cells = [_cell(row, index) for _, row in rows]
    comma = [i for i, cell in enumerate(cells) if "," in cell and _NUMBER.fullmatch(cell)]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cells[i]) for i in comma)
    if comma and (grouped or any("." in cell for cell in cells)):
        raise ValueError(
            f"line {rows[comma[0]][0]}: the comma in {cells[comma[0]]!r} may be a decimal mark or "
            "separate thousands. Save the numbers with decimal points and no grouping."
        )
    return np.array([float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells])


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _split(lines: list[str], delimiter: str) -> Rows:
    """Return the rows that have several cells. Quotes count only if all of them are closed."""
    text = "\n".join(lines).replace("\t", " " if delimiter == " " else "\t")
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        source = io.StringIO(text)
        reader = csv.reader(
            source, delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
        )
        try:
            rows = [(reader.line_num, _cleaned(cells, delimiter)) for cells in reader]
        except csv.Error:
            continue
        return [(line, cells) for line, cells in rows if len(cells) > 1 and any(cells)]
    return []


def _cleaned(cells: list[str], delimiter: str) -> list[str]:
    """Strip spaces and quotes. Where spaces separate the cells, adjacent words become one cell."""
    cells = [cell.strip().strip("\"'").strip() for cell in cells[:_MOST_COLUMNS]]
    if delimiter != " ":
        return cells
    runs = itertools.groupby(filter(None, cells), _is_value)
    return [cell for is_value, run in runs for cell in (run if is_value else [" ".join(run)])]


def _characters_understood(rows: Rows) -> int:
    """Count the characters of all numbers and dates, in the rows that have two or more."""
    values = [[cell for cell in cells if _is_value(cell) and cell[-1] != ","] for _, cells in rows]
    return sum(len(cell) for cells in values if len(cells) > 1 for cell in cells)


def _refuse_grouped_years(rows: Rows) -> None:
    """Raise for years such as 1.749, which would pass for small numbers."""
    years = [cells[0] for _, cells in rows if _GROUPED_YEAR.fullmatch(cells[0])]
    if len(years) > len(rows) / 4 and years in (sorted(years), sorted(years, reverse=True)):
        raise ValueError("the years have thousands separators. Save them without grouping.")


def _without_remarks(rows: Rows) -> Rows:
    """Drop the columns that hardly ever hold a number or a date."""
    full = [cells for _, cells in rows if sum(map(_is_value, cells)) > 1]
    if not full:
        raise ValueError(
            "no rows of a date or year and a value were found. Write each row as 1749,80.9 or "
            "1749-01-31,96.7, with the year in full, and save the file as UTF-8."
        )
    width = max(map(len, full))
    shares = [np.mean([_is_value(_cell(cells, i)) for cells in full]) for i in range(width)]
    kept = [i for i, share in enumerate(shares) if share > _FEWEST_VALUES]
    return [(line, [_cell(cells, i) for i in kept]) for line, cells in rows]


def _is_data(cells: list[str]) -> bool:
    """Return whether a row is no title. One with a bad cell counts, so that it is reported."""
    values = [_is_value(cell) for cell in cells]
    if _YEAR_AND_MONTH.match(cells[0]) and any(values):
        return True
    has_no_words = all(len(cell) <= len("null") or _is_value(cell) for cell in cells)
    return values[0] or sum(values) > 1 or (any(values) and has_no_words)


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number or a date."""
    return bool(_NUMBER.fullmatch(cell) or _date(cell))


@functools.lru_cache(maxsize=2**16)
def _date(cell: str, day_first: bool = False) -> datetime | None:
    """Return the date in a cell, if there is one. `day_first` decides about 01/02/1749."""
    if len(cell) > _LONGEST_DATE or not _YEAR_AND_MONTH.match(cell):
        return None
    day_first = day_first and bool(_LEADING_DAY.match(cell))  # or 1749-01-02 would be swapped too
    try:
        return dateutil.parser.parse(cell, default=datetime.min, dayfirst=day_first, ignoretz=True)
    except (ValueError, OverflowError):
        return None


def _with_years(rows: Rows) -> Rows:
    """Replace each date by a decimal year."""
    for index in range(len(rows[0][1])):
        if dated := [cells for _, cells in rows if _date(cells[index])]:
            years = _decimal_years(_dates([cells[index] for cells in dated]))
            for cells, year in zip(dated, years, strict=True):
                cells[index] = f"{year:.10f}"
    return rows


def _dates(cells: list[str]) -> list[datetime]:
    """Parse a column's dates, all in one order of day and month.

    The day comes first, unless a cell rules that out, as 01/31/1749 does, or the record would then
    hold the first twelve days of one month in every year.
    """
    dates = [date for cell in cells if (date := _date(cell, day_first=True))]
    leading = [_LEADING_DAY.match(cell) for cell in cells]
    is_possible = len(dates) == len(cells) and all(
        int(day[0]) == date.day for day, date in zip(leading, dates, strict=True) if day
    )
    days, months = {date.day for date in dates}, {date.month for date in dates}
    if is_possible and not (len(months) == 1 and days == set(range(1, 13))):
        return dates
    return [date for cell in cells if (date := _date(cell))]


def _decimal_years(dates: list[datetime]) -> np.ndarray:
    """Return the dates in years. The values of a monthly record stand in the middle of months."""
    years, months = np.array([(date.year, date.month) for date in dates]).T
    distinct_months = len(set(zip(years, months, strict=True)))
    if len(set(months)) == 12 and distinct_months > len(dates) / 2:
        return years + (months - 0.5) / 12
    days_gone = np.array([date.timetuple().tm_yday - 1 for date in dates])
    return years + days_gone / [365 + calendar.isleap(year) for year in years]

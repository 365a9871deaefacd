"""Tables of numbers and dates in text files, as people and spreadsheets save them."""

import csv
import io
import itertools
import re
import unicodedata

import numpy as np

Rows = list[tuple[int, list[str]]]  # line number and cells

_NUMBER = re.compile(r"[+-]?(\d{1,40}([.,]\d{0,40})?|[.,]\d{1,40})([eE][+-]?\d{1,2})?")
_GROUPED = re.compile(r"[1-9]\d?[ .,']\d{3}([.,]\d+)?")
_CLOCK = r"([T ]\d\d?:\d\d[\d:.+Z-]*)?"
_YEAR_FIRST = re.compile(
    rf"(?P<y>\d{{3,4}})(?:[-/]|\.(?=\d\d?\.))(?P<a>\d\d?)([-/.](?P<b>\d\d?))?{_CLOCK}"
)
_YEAR_LAST = re.compile(
    rf"(?:(?P<b>\d\d?)[-/.])?(?P<a>\d\d?)(?(b)[-/.]|[-/])(?P<y>\d{{3,4}}){_CLOCK}"
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_DAYS = 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31
_NAMED_MONTH = re.compile(rf"[-/. ]{{0,2}}({'|'.join(_MONTHS)})[a-z]{{0,6}}[-/. ]{{0,2}}", re.I)
_TEXT_SHARE = 0.95  # of a column's cells, for it to be remarks and not values with gaps
_MOST_COLUMNS = 200


def decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive. Save the table as CSV.")
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return data.decode("utf-32", errors="replace")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16", errors="replace")
    if data.count(0) > len(data) / 4:
        order = "le" if data[1::2].count(0) > data[::2].count(0) else "be"
        return data.decode(f"utf-16-{order}", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # code pages differ in titles only, not in digits
        return data.decode("cp1252", errors="replace")


def read_table(text: str) -> Rows:
    """The rows from the first to the last with two numbers. Dates become years; remarks go."""
    text = unicodedata.normalize("NFKC", text)
    text = text.translate({0x2212: "-", 0x2013: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""})
    lines = ["" if line.lstrip()[:1] == "#" else line.strip(" ") for line in text.splitlines()]
    rows = max((_split(lines, mark) for mark in ";\t| ,"), key=_digits)
    firsts = [cells[0] for _, cells in rows if _GROUPED.fullmatch(cells[0])]
    if len(firsts) > len(rows) / 4 and firsts in (sorted(firsts), sorted(firsts, reverse=True)):
        raise ValueError("the years have thousands separators. Save them without grouping.")
    full = [cells for _, cells in rows if sum(map(_is_value, cells)) > 1]
    if not full:
        raise ValueError("no rows of a date or year and a value were found.")
    width = max(map(len, full))
    shares = [np.mean([_is_value(_cell(cells, i)) for cells in full]) for i in range(width)]
    kept = [i for i, share in enumerate(shares) if share > 1 - _TEXT_SHARE]
    rows = [(line, [_cell(cells, i) for i in kept]) for line, cells in rows]
    data = [i for i, (_, cells) in enumerate(rows) if _is_data(cells)]
    if len(kept) < 2 or not data:
        raise ValueError("no two columns hold dates or numbers throughout. Mend the table.")
    return _with_years(rows[data[0] : data[-1] + 1])


def _is_data(cells: list[str]) -> bool:
    """Not a title. A row whose value is missing counts, so that it is not dropped in silence."""
    values = [_is_value(cell) for cell in cells]
    has_no_words = all(len(cell) <= len("null") or _is_value(cell) for cell in cells)
    return values[0] or sum(values) > 1 or (any(values) and has_no_words)


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _split(lines: list[str], mark: str) -> Rows:
    """Quotes may hold marks and line breaks, unless they are not all closed."""
    text = "\n".join(lines).replace("\t", " " if mark == " " else "\t")
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        reader = csv.reader(
            io.StringIO(text), delimiter=mark, skipinitialspace=True, strict=True, quoting=quoting
        )
        try:
            rows = [(reader.line_num, _cleaned(cells, mark)) for cells in reader]
        except csv.Error:
            continue
        return [(line, cells) for line, cells in rows if len(cells) > 1 and any(cells)]
    return []


def _cleaned(cells: list[str], mark: str) -> list[str]:
    cells = [cell.strip().strip("\"'").strip() for cell in cells[:_MOST_COLUMNS]]
    if mark != " ":
        return cells
    runs = itertools.groupby(filter(None, cells), _is_value)  # words in a row are one remark
    return [cell for is_value, run in runs for cell in (run if is_value else [" ".join(run)])]


def _digits(rows: Rows) -> int:
    """How much of the text is understood as rows of values. The right mark gives the most."""
    values = [[cell for cell in cells if _is_value(cell) and cell[-1] != ","] for _, cells in rows]
    return sum(len(cell) for cells in values if len(cells) > 1 for cell in cells)


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _date(cell))


def _date(cell: str) -> tuple[int, int, int] | None:
    """Year, month and day; though the last two may be the other way round."""
    if len(cell) > 40:
        return None
    cell = _NAMED_MONTH.sub(lambda m: f"-{_MONTHS.index(m[1].lower()) + 1}-", cell).strip("-")
    found = _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)
    return (int(found["y"]), int(found["a"]), int(found["b"] or 1)) if found else None


def _with_years(rows: Rows) -> Rows:
    for index in range(len(rows[0][1])):
        dates = [_date(cells[index]) for _, cells in rows]
        if known := [date for date in dates if date]:
            years = iter(_years(known))
            for (_, cells), date in zip(rows, dates, strict=True):
                cells[index] = f"{next(years):.10f}" if date else cells[index]
    return rows


def _years(dates: list[tuple[int, int, int]]) -> np.ndarray:
    """Decimal years. A monthly record stands at the middle of its months.

    The day is taken to come first, unless only the other order gives months, or even steps.
    """
    years, months, days = np.array(dates).T
    if months.max() > 12 or (len(set(months)) == 1 and set(days) == set(range(1, 13))):
        months, days = days, months
    if not 0 < months.min() <= months.max() <= 12:
        raise ValueError("the dates have no month from 1 to 12. Write them as 1749-01-31.")
    if len(set(months)) == 12 and len(set(zip(years, months, strict=True))) > len(years) / 2:
        return years + (months - 0.5) / 12
    return years + (months - 1 + (days - 1) / np.take(_DAYS, months - 1)) / 12


def column(rows: Rows, index: int) -> np.ndarray:
    """The numbers of a column, with NaN for every other cell."""
    cells = [_cell(row, index) for _, row in rows]
    comma = [i for i, cell in enumerate(cells) if "," in cell and _NUMBER.fullmatch(cell)]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cells[i]) for i in comma)
    if comma and (grouped or any("." in cell for cell in cells)):
        raise ValueError(
            f"line {rows[comma[0]][0]}: the comma in {cells[comma[0]]!r} may be a decimal mark or "
            "separate thousands. Save the numbers with decimal points and no grouping."
        )
    return np.array([float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells])

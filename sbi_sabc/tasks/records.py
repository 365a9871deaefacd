"""Sunspot records: SILSO's files, the carbon-14 table, or any table of time and value."""

import csv
import os
import re
import tempfile
import unicodedata
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

import numpy as np
import platformdirs
import torch
from torch import Tensor

from sbi_sabc.notices import warn
from sbi_sabc.tasks.solar_dynamo import MIN_LENGTH

_SILSO_URL = "https://www.sidc.be/SILSO/DATA/"
_CREDIT = (
    "Sunspot numbers: WDC-SILSO, Royal Observatory of Belgium, Brussels. "
    "Licence: CC BY-NC 4.0 (credit the source; no commercial use)."
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d?[ .,']\d{3}([.,]\d+)?")
_Rows = list[tuple[int, list[str]]]  # line number and fields


@dataclass(frozen=True)
class Record:
    """An evenly spaced series: `times` (L,) in decimal years, and `values` (L,)."""

    times: Tensor
    values: Tensor
    samples_per_year: int


def load_record(
    path: str | os.PathLike | None = None,
    *,
    start: float | None = None,
    stop: float | None = None,
    monthly: bool = False,
) -> Record:
    """Read a record, keeping the times with start <= time < stop.

    Args:
        path: A text table. Without it, SILSO's record is downloaded into the user's cache.
        start: For SILSO's files, 1749 by default, as in Albert et al.
        stop: For SILSO's files, the end of the 271 years or 3,251 months of Albert et al.
        monthly: Download the monthly record instead of the yearly one.
    """
    path = _download(monthly) if path is None else Path(path)
    try:
        return _parse(_decode(path.read_bytes()), start, stop)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive. Save the table as CSV.")
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return data.decode("utf-32")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16")
    if data.count(0) > len(data) / 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # code pages differ in titles only, not in digits
        return data.decode("cp1252", errors="replace")


def _split(text: str) -> _Rows:
    """The rows from the first to the last that starts with a number."""
    text = unicodedata.normalize("NFKC", text)
    text = text.translate({0x2212: "-", 0x2013: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""})
    lines = [(i + 1, line) for i, line in enumerate(text.splitlines())]
    lines = [(i, line) for i, line in lines if re.search(r"\w", line) and line.strip()[0] != "#"]
    sample = [line for _, line in lines if re.match(r"[\s\"',;|]*[+-]?\d", line)]

    def separates(mark: str) -> bool:
        pattern = r"[^,\s] +[^,\s]" if mark == " " else rf"\S\s*{re.escape(mark)}\s*\S"
        return sum(bool(re.search(pattern, line)) for line in sample) > len(sample) / 2

    mark = next(filter(separates, ";\t| ,"), ",")
    rows = []
    for number, line in lines:
        cells = line.split() if mark == " " else next(csv.reader([line.strip(" ")], delimiter=mark))
        rows.append((number, [cell.strip().strip("\"'").strip() for cell in cells]))
    while rows and all(cells and not cells[0] for _, cells in rows):  # an empty first column
        rows = [(number, cells[1:]) for number, cells in rows]
    if sum(bool(row and _GROUPED.fullmatch(row[0])) for _, row in rows) > len(rows) / 4:
        raise ValueError("the years have thousands separators. Save them without grouping.")
    data = [i for i, (_, row) in enumerate(rows) if len(row) > 1 and _NUMBER.fullmatch(row[0])]
    if not data:
        raise ValueError("no rows of a time in years and a value were found.")
    return rows[data[0] : data[-1] + 1]


def _column(rows: _Rows, index: int) -> np.ndarray:
    """The numbers of a column, with NaN for every other cell."""
    cells = [row[index] if index < len(row) else "" for _, row in rows]
    comma = [i for i, cell in enumerate(cells) if "," in cell and _NUMBER.fullmatch(cell)]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cells[i]) for i in comma)
    if comma and (grouped or any("." in cell for cell in cells)):
        raise ValueError(
            f"line {rows[comma[0]][0]}: the comma in {cells[comma[0]]!r} may be a decimal mark or "
            "separate thousands. Save the numbers with decimal points and no grouping."
        )
    return np.array([float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells])


def _is_even(rows: _Rows, index: int) -> bool:
    """Whether a column mostly goes in equal steps, as times do."""
    steps = np.diff(_column(rows, index))
    return len(steps) > 0 and bool((abs(steps - steps[0]) < 0.3 * abs(steps[0])).mean() > 0.98)


def _parse(text: str, start: float | None, stop: float | None) -> Record:
    rows = _split(text)
    if all(len(row) == 2 for _, row in rows) and _is_even(rows, 1) and not _is_even(rows, 0):
        rows = [(number, row[::-1]) for number, row in rows]  # the value comes first
    times = _column(rows, 0)
    if np.isnan(times).any():
        line, row = rows[int(np.isnan(times).argmax())]
        raise ValueError(f"line {line}: {row[0]!r} is not a time in years. Mend or remove it.")

    width = max(max(i for i, cell in enumerate(row) if cell) + 1 for _, row in rows)
    by_month = width > 2 and set(_column(rows, 1)) == set(range(1, 13))
    if by_month:
        times = times + (_column(rows, 1) - 0.5) / 12
    dated = by_month and width > 3 and bool((abs(_column(rows, 2) - times) < 0.1).mean() > 0.5)
    silso = dated or (width in (4, 5) and bool((times % 1 == 0.5).all()))
    values = _column(rows, 1 + by_month + dated)
    if silso:
        values[values == -1] = np.nan
        start = 1749 if start is None else start
        stop = (1749 + 3251 / 12 if by_month else 2020) if stop is None else stop

    order = np.argsort(times, kind="stable")
    order = order[times[order] >= (-np.inf if start is None else start)]
    order = order[times[order] < (np.inf if stop is None else stop)]
    return _checked(times[order], values[order], [rows[i][0] for i in order])


def _checked(times: np.ndarray, values: np.ndarray, lines: list[int]) -> Record:
    remedy = "Fill it in, or choose a span without it with start and stop."
    if np.isnan(values).any():
        i = int(np.isnan(values).argmax())
        raise ValueError(
            f"line {lines[i]}: the value at {times[i]:g} is missing or no number. {remedy}"
        )
    if len(times) < MIN_LENGTH:
        raise ValueError(
            f"the span is too short: {len(times)} values, where the Fourier statistics need "
            f"{MIN_LENGTH}. Give a longer record, or widen start and stop."
        )
    steps = np.diff(times)
    if (steps == 0).any():
        i = int((steps == 0).argmax())
        raise ValueError(f"line {lines[i + 1]}: the time {times[i]:g} comes twice. Remove one.")
    usual = float(np.median(steps))
    uneven = abs(steps / usual - 1) > 0.3
    if uneven.any():
        i = int(uneven.argmax())
        raise ValueError(
            f"line {lines[i + 1]}: a gap or uneven step from {times[i]:g} to {times[i + 1]:g}. "
            + remedy
        )
    per_year = round(1 / steps.mean())
    if abs(per_year * steps.mean() - 1) > 0.01:
        raise ValueError(f"the step of {usual:g} does not divide a year. Give the times in years.")
    return Record(torch.from_numpy(times), torch.from_numpy(values).float(), per_year)


def _download(monthly: bool) -> Path:
    name = f"SN_{'m' if monthly else 'y'}_tot_V2.0.csv"
    path = platformdirs.user_cache_path("sbi_sabc") / name
    if not path.exists():
        try:
            with urllib.request.urlopen(_SILSO_URL + name, timeout=30) as response:
                data = response.read()
            _parse(_decode(data), None, None)  # an error page must not enter the cache
        except (OSError, HTTPException, ValueError) as error:
            raise OSError(
                f"Could not download the sunspot record ({error}). Get {_SILSO_URL + name} by "
                f"other means and pass its path. {_CREDIT}"
            ) from error
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_name("CREDIT.txt").write_text(_CREDIT + "\n")
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(data)
        os.replace(file.name, path)
    warn(_CREDIT)
    return path

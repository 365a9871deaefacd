"""Sunspot records: SILSO's files, the carbon-14 table, or any table of time and value."""

import os
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

import numpy as np
import platformdirs
import torch
from torch import Tensor

from sbi_sabc.atomic import write_whole
from sbi_sabc.notices import warn
from sbi_sabc.tasks.solar_dynamo import MIN_LENGTH
from sbi_sabc.tasks.tables import Rows, column, decode, read_table

_SILSO_URL = "https://www.sidc.be/SILSO/DATA/"
_LAST_YEAR = 9999
_CREDIT = (
    "Sunspot numbers: WDC-SILSO, Royal Observatory of Belgium, Brussels. "
    "Licence: CC BY-NC 4.0 (credit the source; no commercial use)."
)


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
    path = _download(monthly) if path is None else Path(path).expanduser()
    try:
        return _parse(decode(path.read_bytes()), start, stop)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _is_time(rows: Rows, index: int) -> bool:
    """Return whether a column has mostly equal steps once sorted, or has months beside it."""
    steps = np.diff(np.sort(column(rows, index)))
    usual = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0
    is_even = usual > 0 and (abs(steps - usual) < 0.3 * usual).mean() > 0.9
    return bool(is_even) or _are_months(rows, index + 1)


def _are_months(rows: Rows, index: int) -> bool:
    """Return whether a column runs through the numbers 1 to 12, forwards or backwards."""
    months = column(rows, index)
    return set(months) == set(range(1, 13)) and abs(np.diff(months) % 12 - 6).mean() > 4


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _time_first(rows: Rows) -> Rows:
    """Move the time to the first column, and drop a column of row numbers."""
    width = max(len(cells) for _, cells in rows)
    first = column(rows, 0)
    counts_rows = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if counts_rows and width > 2 and any(_is_time(rows, i) for i in (1, 2)):
        return _time_first([(line, cells[1:]) for line, cells in rows])
    candidates = [i for i in range(min(width, 20)) if _is_time(rows, i)] or [0]
    place = next((i for i in candidates if _is_sorted(column(rows, i))), candidates[0])
    end = place + 1 + _are_months(rows, place + 1)
    if place and width > end - place + 1:
        warn(
            "The time is not the first column, and several others hold numbers. The first of them "
            f"is taken for the value ({rows[0][1][0]}, ...). If that is wrong, remove it."
        )
    return [(line, cells[place:end] + cells[:place] + cells[end:]) for line, cells in rows]


def _parse(text: str, start: float | None, stop: float | None) -> Record:
    """Return the record in a table's text. SILSO's files are known by their columns."""
    rows = _time_first(read_table(text))
    times = column(rows, 0)
    if np.isnan(times).any():
        line, row = rows[int(np.isnan(times).argmax())]
        raise ValueError(f"line {line}: {row[0]!r} is no date or year. Mend or remove it.")

    width = max(len(row) for _, row in rows)
    by_month = width > 2 and set(column(rows, 1)) == set(range(1, 13))
    if by_month:
        times = times + (column(rows, 1) - 0.5) / 12
    dated = by_month and width > 3 and bool((abs(column(rows, 2) - times) < 0.1).mean() > 0.5)
    silso = dated or (width in (4, 5) and bool((times % 1 == 0.5).all()))
    values = column(rows, 1 + by_month + dated)
    if silso:
        values[values == -1] = np.nan
        start = 1749 if start is None else start
        stop = (1749 + 3251 / 12 if by_month else 2020) if stop is None else stop

    order = np.argsort(times, kind="stable")
    order = order[times[order] >= (-np.inf if start is None else start)]
    order = order[times[order] < (np.inf if stop is None else stop)]
    return _checked(times[order], values[order], [rows[i][0] for i in order])


def _checked(times: np.ndarray, values: np.ndarray, lines: list[int]) -> Record:
    """Return the sorted times and values as a record, or raise an error that names the line."""
    remedy = "Fill it in, or choose a span without it with start and stop."
    if not (is_number := abs(values) < np.finfo(np.float32).max).all():
        i = int(is_number.argmin())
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
    per_year = round(1 / max(steps.mean(), 1e-9))
    if abs(per_year * steps.mean() - 1) > 0.01:
        raise ValueError(f"the step of {usual:g} does not divide a year. Give the times in years.")
    if times[0] > _LAST_YEAR:
        warn(
            f"The times, from {times[0]:g} on, are taken for years. If they are a spreadsheet's "
            "day numbers, save them as dates such as 2001-01-31."
        )
    return Record(torch.from_numpy(times), torch.from_numpy(values).float(), per_year)


def _download(monthly: bool) -> Path:
    """Return the path of SILSO's record in the user's cache, and fetch it if it is not there.

    `torch.hub.download_url_to_file` has no timeout, and would keep an error page as the record.
    """
    name = f"SN_{'m' if monthly else 'y'}_tot_V2.0.csv"
    path = platformdirs.user_cache_path("sbi_sabc") / name
    if not path.exists():
        try:
            with urllib.request.urlopen(_SILSO_URL + name, timeout=30) as response:
                data = response.read()
            _parse(decode(data), None, None)  # an error page must not enter the cache
        except (OSError, HTTPException, ValueError) as error:
            raise OSError(
                f"Could not download the sunspot record ({error}). Get {_SILSO_URL + name} by "
                f"other means and pass its path. {_CREDIT}"
            ) from error
        write_whole(path.with_name("CREDIT.txt"), f"{_CREDIT}\n".encode())
        write_whole(path, data)
    warn(_CREDIT)
    return path

"""Matching the axes of one array to those of another, by their names and their labels."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from sbi_sabc.simulation.labels import Axis

_LABEL_TOLERANCE = 1e-3  # of the smallest gap between real labels, within which two are the same
_MOST_LISTED = 8  # labels in an error message


def reordered(
    values: Tensor, axes: Sequence[Axis], wanted: Sequence[Axis]
) -> tuple[Tensor, list[Axis]]:
    """Return `values` with the `wanted` axes last, and each in the order of the wanted labels.

    Args:
        values: An array whose first axes are `axes`. Any further ones stay at the end.
        axes: The axes as they were given.
        wanted: The axes of one simulation.

    Returns:
        The array, and its axes that match none of the wanted ones. These now come first. They
        count simulations, observations or trials.

    Raises:
        ValueError: If an axis has another name or other labels than its counterpart.
    """
    pairs = _paired_axes(axes, wanted)
    for place, axis in pairs:
        if (order := label_order(axes[place], axis)) is not None:
            values = values[(slice(None),) * place + (order,)]
    last = [place for place, _ in pairs]
    others = [place for place in range(len(axes)) if place not in last]
    values = values.permute([*others, *last, *range(len(axes), values.ndim)])
    return values, [axes[place] for place in others]


def _paired_axes(axes: Sequence[Axis], wanted: Sequence[Axis]) -> list[tuple[int, Axis]]:
    """Return each wanted axis that has a counterpart in `axes`, after that counterpart's place.

    Axes are paired by their names, then by their labels, and the rest by position from the end.
    """
    places: dict[int, int] = {}
    for are_paired in (_have_one_name, _have_same_labels, _are_both_long):
        for i in reversed(range(len(wanted))):
            for place in reversed(range(len(axes))):
                is_free = i not in places and place not in places.values()
                if is_free and are_paired(axes[place], wanted[i]):
                    places[i] = place
    return [(places[i], wanted[i]) for i in sorted(places)]


def _have_one_name(given: Axis, wanted: Axis) -> bool:
    return given.name is not None and given.name == wanted.name


def _have_same_labels(given: Axis, wanted: Axis) -> bool:
    if given.labels is None or wanted.labels is None:
        return False
    return given.labels == wanted.labels or set(given.labels) == set(wanted.labels)


def _are_both_long(given: Axis, wanted: Axis) -> bool:
    return given.size > 1 and wanted.size > 1


def label_order(given: Axis, wanted: Axis) -> list[int] | None:
    """Return where in `given` each wanted label is, or None if the order can stay as it is.

    An axis without labels goes by position. So does pandas' default index, unless the other axis
    has the same numbers in another order. A label that occurs several times is matched in the
    order of its occurrences. If `given` has all the labels k times over, as k tables below each
    other have, the result runs through the wanted labels k times.
    """
    have, want = _labels_beside(given, wanted), _labels_beside(wanted, given)
    if have is None or want is None:
        if given.name and wanted.name and given.name != wanted.name:
            raise ValueError(
                f"The data have a dimension {given.name!r} where {wanted.name!r} was expected. "
                "Rename it."
            )
        return None
    if have == want:
        return None
    have = _rounded_to(have, want)
    want = want * max(1, len(have) // len(want))
    if Counter(have) != Counter(want):
        raise ValueError(_mismatch(have, want, wanted.name or given.name))
    places: dict[object, deque[int]] = defaultdict(deque)
    for place, label in enumerate(have):
        places[label].append(place)
    return [places[label].popleft() for label in want]


def _labels_beside(axis: Axis, other: Axis) -> list | None:
    """Return the labels of `axis`. A default index has some only if `other` has its numbers."""
    if axis.is_numbered and other.labels and set(other.labels) == set(range(axis.size)):
        return list(range(axis.size))
    return axis.labels


def _rounded_to(labels: list, wanted: list) -> list:
    """Return the labels, with real numbers that differ from a wanted one by rounding set to it."""
    kinds = set(map(type, labels)) | set(map(type, wanted))
    if float not in kinds or not kinds <= {int, float}:
        return labels
    known, given = np.unique(wanted), np.asarray(labels, dtype=float)
    gap = np.diff(known).min() if len(known) > 1 else _LABEL_TOLERANCE
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, given)]
    return np.where(abs(nearest - given) <= _LABEL_TOLERANCE * gap, nearest, given).tolist()


def _mismatch(have: list, want: list, name: str | None) -> str:
    missing, unknown = Counter(want) - Counter(have), Counter(have) - Counter(want)
    return (
        f"The labels along {repr(name) if name else 'an index'} do not match: "
        f"{listed(list(missing))} are missing, and {listed(list(unknown))} are unknown or "
        "repeated. Give the same labels, with NaN for a value that was not observed. To match by "
        "position, drop the labels with reset_index(drop=True) or to_numpy()."
    )


def listed(labels: Sequence) -> str:
    """Return the first few labels as text."""
    more = len(labels) - _MOST_LISTED
    return f"{list(labels[:_MOST_LISTED])}" + (f" and {more:,} more" if more > 0 else "")

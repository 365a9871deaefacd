"""The constants that give stored weights their meaning.

A network's weights are only numbers. Which output is a scale, or how many lags a regression reads,
is set by constants in the code. With other values the same weights would give another likelihood,
and nothing would fail. So each record of weights is stored with its constants, and is refused by
code whose constants differ.

To change one of them, convert the older records in `schema.build` before they are checked.
"""

import json
from typing import Any

from sbi_sabc.emulation import law, recurrent, scalar_law, scales
from sbi_sabc.statistics import features, structure

Constants = dict[str, Any]

# The values of every file that has none of its own: those of version 2, and the first of version 3.
# They describe files that exist, so they must never change.
FORMAT_3: dict[str, Constants] = {
    "law": {
        "component_rate": 0.2,
        "log_scale_range": [-9.0, 4.0],
        "largest_fisher_z": 6.0,
        "most_varying_couplings": 160,
    },
    "recurrent": {
        "components": [3, 2, 2],
        "log_scale_range": [-8.0, 4.0],
        "lags": 12,
        "value_features": 7,
        "clock_features": 5,
    },
    "inputs": {"linear_range": 5.0},
    "columns": {"linear_range": 5.0, "atom_code": 1e6, "open_cell_end": 1e4},
    "guide": {"linear_range": 5.0},
    "column view": {"most_columns": 400, "padding": -1e30},
    "statistics": {
        "quantile_levels": [0, 0.01, 0.025, 0.05, 0.1, 0.17, 0.25, 0.33, 0.41],
        "lags": [1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 32, 48, 64],
        "spectral_bands": 12,
        "most_paired_channels": 6,
        "most_columns": 400,
    },
}


class ConstantsDiffer(ValueError):
    """Stored weights were trained under other constants than those of the running code."""


def in_use() -> dict[str, Constants]:
    """Return the running code's constants for each kind of record, as JSON values."""
    return {
        "law": {
            "component_rate": law.OWN,
            "log_scale_range": list(law.LOG_SCALES),
            "largest_fisher_z": law.MOST_FISHER_Z,
            "most_varying_couplings": law._VARYING_COUPLINGS,
        },
        "recurrent": {
            "components": list(scalar_law.KINDS),
            "log_scale_range": list(scalar_law.LOG_SCALES),
            "lags": recurrent.LAGS,
            "value_features": recurrent.OWN_FEATURES,
            "clock_features": recurrent._CLOCK_FEATURES,
        },
        "inputs": {"linear_range": scales._CORE},
        "columns": {
            "linear_range": scales._CORE,
            "atom_code": scales.ATOM,
            "open_cell_end": scales._BEYOND,
        },
        "guide": {"linear_range": scales._CORE},
        "column view": {"most_columns": structure.MOST_COLUMNS, "padding": structure.PADDING},
        "statistics": {
            "quantile_levels": list(features._LEVELS),
            "lags": list(features._LAGS),
            "spectral_bands": features._BANDS,
            "most_paired_channels": features._MOST_PAIRED,
            "most_columns": structure.MOST_COLUMNS,
        },
    }


def of_record(name: str, fields: dict[str, Any]) -> Constants:
    """Return the constants on which the record with this name and these fields depends."""
    if name not in FORMAT_3 or (name == "statistics" and not fields["weights"]):
        return {}  # statistics without weights were not learned
    return in_use()[name]


def check(name: str, fields: dict[str, Any], stored: Constants | None) -> None:
    """Raise `ConstantsDiffer` unless a stored record means to this code what it meant when saved.

    Args:
        name: The record's name in `schema.RECORDS`.
        fields: Its stored fields.
        stored: The constants that were written beside it; None if the file has none.
    """
    if not (current := of_record(name, fields)):
        return
    stored = stored or {}
    then = FORMAT_3[name] | stored
    differences = [
        f"{key} was {json.dumps(then.get(key))} and is now {json.dumps(current.get(key))}"
        for key in current | stored
        if then.get(key) != current.get(key)
    ]
    if differences:
        raise ConstantsDiffer(
            f"Its networks were trained under other constants than this release has ({name}: "
            f"{'; '.join(differences)}), so they would give wrong results. Open it with the "
            "release of sbi_sabc that saved it."
        )

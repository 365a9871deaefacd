"""Stored weights are refused by code that would give them another meaning."""

from pathlib import Path

import pytest
from test_version_3 import old_file

from sbi_sabc import SABC, Result
from sbi_sabc.emulation import law, recurrent, scalar_law, scales
from sbi_sabc.storage import constants

CHANGES = [
    ("mixture", law, "OWN", 0.25, "component_rate was 0.2 and is now 0.25"),
    ("linear", scales, "_CORE", 4.0, "linear_range was 5.0 and is now 4.0"),
    ("series", recurrent, "LAGS", 8, "lags was 12 and is now 8"),
    ("conditions", scalar_law, "KINDS", (2, 3, 2), r"components was \[3, 2, 2\]"),
]


def test_the_constants_are_those_of_the_released_files():
    """If this fails, users' files no longer open. Undo the change, or convert their records in
    `schema.build` and list the new value here. `FORMAT_3` itself must stay as it is."""
    assert constants.in_use() == constants.FORMAT_3


@pytest.mark.parametrize(("kind", "module", "name", "value", "message"), CHANGES)
def test_a_file_without_constants_has_those_of_format_3(
    kind, module, name, value, message, monkeypatch
):
    monkeypatch.setattr(module, name, value)
    with pytest.raises(ValueError, match=f"{kind}_trainer.pkl cannot be used.*{message}"):
        SABC.load(old_file(f"{kind}_trainer.pkl"))


def test_a_new_file_carries_its_constants(monkeypatch):
    found = Result.load(old_file("emulator.sabc"))
    with monkeypatch.context() as patch:
        patch.setattr(law, "OWN", 0.25)
        found.save("other.sabc")
        assert Result.load("other.sabc").num_simulations == found.num_simulations
    content = Path("other.sabc").read_bytes()
    for use in (Result.load, found.save):
        with pytest.raises(ValueError, match="was 0.25 and is now 0.2.*release .* that saved it"):
            use("other.sabc")
    assert Path("other.sabc").read_bytes() == content


def test_only_the_constants_of_what_a_file_holds_count(monkeypatch):
    monkeypatch.setattr(recurrent, "LAGS", 8)
    assert len(SABC.load(old_file("linear_trainer.pkl")).get_simulations()[0]) == 300

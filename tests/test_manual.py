"""The tutorials, at reduced size, and the code in the README and the docs."""

import os
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from sbi_sabc import thresholds
from sbi_sabc.cli import parser as cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These tests are of the pages' code and not of its accuracy, so the emulators train briefly.
BRIEF = {
    "FINAL_STEPS": 40,
    "QUICK_STEPS": 20,
    "WHOLE_PRIOR_STEPS": 1,
    "ROUND_SHARE": 0.5,
    "FINAL_PARTICLES": 600,
    "ENERGY_SWEEPS": 40,
}
TUTORIALS = [
    pytest.param(path, marks=pytest.mark.manual) for path in sorted(ROOT.glob("tutorials/*.ipynb"))
]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda p: p.stem)
def test_a_tutorial_runs(path, tmp_path, request, monkeypatch):
    if "SBI_SABC_DATA" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data")
    monkeypatch.setenv("SBI_SABC_QUICK", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    startup = tmp_path / "profile_default" / "startup"
    startup.mkdir(parents=True)
    (startup / "brief.py").write_text(f"import sbi_sabc.thresholds as t; vars(t).update({BRIEF})")
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=os.getcwd())
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.stem)
def test_the_code_blocks_run(page, monkeypatch):
    for name, value in BRIEF.items():
        monkeypatch.setattr(thresholds, name, value)
    namespace = {"__name__": "page"}
    for language, code in blocks(page):
        assert language in ("python", "sh")
        if language == "python":
            exec(code, namespace)
            continue
        for command in re.split(r"\n| && ", code.strip()):
            if command.startswith("python -m sbi_sabc "):
                assert cli.main(shlex.split(command)[3:]) == 0
            else:  # installing and testing are what CI itself does
                assert command in (ROOT / ".ci/run").read_text().replace(" -q --no-compile", "")


def test_quoted_commands_parse_and_links_resolve():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for command in re.findall(r"`python -m sbi_sabc ([^`]+)`", text):
            assert cli._parser().parse_args(shlex.split(command)).function
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

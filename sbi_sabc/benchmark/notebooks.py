"""The notebooks of sbi's documentation, with nothing changed but the constructor."""

import re
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from tqdm.auto import tqdm

from sbi_sabc.comparison.store import ScoredSamples, remembered

_CONSTRUCTOR = re.compile(r"(?<![\w.])(S?NPE(_[ABC])?|NPSE|FMPE)\(")


def notebooks(
    only: Sequence[str], method: str, timeout: float, out: Path | None = None
) -> pd.DataFrame:
    """A row for each notebook that builds a posterior estimator, if its path has one of `only`.

    They come from the source distribution of the installed sbi, and run in a temporary folder.
    """
    try:
        import nbformat
    except ImportError as error:
        raise ImportError("This benchmark needs Jupyter: pip install 'sbi_sabc[dev]'.") from error
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for path in tqdm(sorted(_fetch(Path(folder)).rglob("*.ipynb"))):
            name, notebook = f"{path.parent.name}-{path.stem}", nbformat.read(path, 4)
            notebook.cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
            applies = any(_CONSTRUCTOR.search(cell.source) for cell in notebook.cells)
            if applies and (not only or any(part in name for part in only)):
                work = partial(_run, notebook, path.parent, method, timeout)
                rows.append({"notebook": name} | remembered(out, f"{name}-{method}", {}, work)[0])
    return pd.DataFrame(rows)


def _fetch(folder: Path) -> Path:
    options = ["--quiet", "--no-deps", "--no-binary", "sbi", "--dest", str(folder)]
    command = [sys.executable, "-m", "pip", "download", *options, f"sbi=={version('sbi')}"]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        raise OSError(f"pip could not fetch the source of sbi: {done.stderr[-500:]}")
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    return next(folder.glob("*/docs"))


def _run(notebook: Any, folder: Path, method: str, timeout: float) -> ScoredSamples:
    """All cells run, whatever fails. A cell that passes `timeout` is interrupted."""
    from nbclient import NotebookClient

    for cell in notebook.cells:
        cell.outputs = []
        if method == "sabc":
            cell.source = _CONSTRUCTOR.sub("__import__('sbi_sabc').SABC(", cell.source)
    client = NotebookClient(
        notebook, timeout=round(timeout), allow_errors=True, interrupt_on_timeout=True
    )
    began = time.perf_counter()
    client.execute(cwd=str(folder))
    outputs = [(i + 1, out) for i, cell in enumerate(notebook.cells) for out in cell.outputs]
    errors = [f"{i}: {o.ename}: {o.evalue[:160]}" for i, o in outputs if o.output_type == "error"]
    text = "".join(output.get("text", "") for _, output in outputs)
    return {
        "seconds": time.perf_counter() - began,
        "passed": not errors,
        "warnings": text.count("SABCWarning: "),
        "errors": " | ".join(errors),
    }, torch.empty(0)

"""Make the manual's pictures and printed output anew, by running the code in its pages.

`python docs/make_figures.py` does so for every page that needs it, and
`python docs/make_figures.py docs/error.md` for one.

A picture that a page's code saves as NAME.png is kept if the page shows figures/NAME.png. A block
in `~~~text` fences that directly follows a block of code is filled with what that code prints.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import torch

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?P<output>\n~~~text\n.*?^~~~\n)?", re.M | re.S)


def refresh(page: Path) -> None:
    """Run the page's code in an empty folder, and keep the pictures and the output it shows."""
    namespace = {"__name__": "page"}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], namespace)
        if not block["output"]:
            return block[0]
        return f"```python\n{block['code']}```\n\n~~~text\n{printed.getvalue()}~~~\n"

    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            if f"(figures/{picture.name})" in text:
                shutil.copy(picture, DOCS / "figures")
    page.write_text(text, encoding="utf-8")


def shows_results(page: Path) -> bool:
    """Return whether the page's code saves a picture or has its output shown."""
    blocks = BLOCK.finditer(page.read_text(encoding="utf-8"))
    return any(block["output"] or ".savefig(" in block["code"] for block in blocks)


if __name__ == "__main__":
    matplotlib.use("agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in chosen or filter(shows_results, sorted(DOCS.glob("*.md"))):
        print(page.name)
        refresh(page)

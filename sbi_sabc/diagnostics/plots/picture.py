"""What all figures share. They bypass pyplot, so they open no window and change no global state."""

import io
from collections.abc import Iterable

from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=80)
        return buffer.getvalue()


def drawable(names: Iterable[str]) -> list[str]:
    """Return labels that show a name as mathematics if it parses as that, and else as text."""
    parser, labels = MathTextParser("path"), []
    for name in names:
        try:
            if name.count("$") > 1:
                parser.parse(name)
            labels.append(name)
        except ValueError:
            labels.append(name.replace(r"\$", "$").replace("$", r"\$"))
    return labels

"""Running the Python blocks of a page, and keeping what they print and draw.

The tests and the site use the same runs. A run is kept until its code or the package changes.
"""

import base64
import contextlib
import hashlib
import io
import json
import os
import re
import tempfile
import warnings
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(?P<code>(?:.*\n)*?)```$", re.MULTILINE)
# Sharp on a dense screen, where the site shows a figure at half this resolution
_DOTS_PER_INCH = 150


class Output(NamedTuple):
    """What one block printed, and the title and the PNG image of each figure that it opened."""

    text: str
    figures: list[tuple[str, bytes]]


def blocks(text: str) -> list[str]:
    """Each block, moved down to its own line so that a traceback points into the page."""
    return ["\n" * text.count("\n", 0, b.start("code")) + b["code"] for b in BLOCK.finditer(text)]


@cache
def _package_digest() -> bytes:
    files = [Path(__file__), *sorted((ROOT / "robustl1").rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _kept(text: str) -> Path:
    code = "\0".join(block.strip() for block in blocks(text)).encode()
    folder = Path(os.environ.get("ROBUSTL1_SITE_CACHE", ROOT / ".site-cache"))
    return folder / f"{hashlib.sha256(_package_digest() + code).hexdigest()[:24]}.json"


def _take_figures() -> list[tuple[str, bytes]]:
    import matplotlib.pyplot as plt

    found = []
    for figure in map(plt.figure, plt.get_fignums()):
        figure.savefig(image := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
        titles = [figure.get_suptitle(), *(panel.get_title() for panel in figure.axes)]
        found.append((next(filter(None, titles), "The figure of this example"), image.getvalue()))
    plt.close("all")
    return found


def run(text: str, name: str) -> tuple[list[Output], dict[str, Any]]:
    """Run the blocks of a page in turn, in an empty folder. Also return their variables."""
    import matplotlib

    matplotlib.use("agg")
    variables, outputs = vars(ModuleType("__main__")), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks(text):
            with contextlib.redirect_stdout(printed := io.StringIO()), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
                exec(compile(block, name, "exec"), variables)
            outputs.append(Output(printed.getvalue().rstrip(), _take_figures()))

    path = _kept(text)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Another process may read it at any moment, so it appears whole.
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps(outputs, default=lambda image: base64.b64encode(image).decode()))
    partial.replace(path)
    return outputs, variables


def outputs_of(text: str, name: str) -> list[Output]:
    """The outputs of a page, from an earlier run if there is one."""
    if not (path := _kept(text)).exists():
        return run(text, name)[0]
    return [
        Output(printed, [(title, base64.b64decode(image)) for title, image in figures])
        for printed, figures in json.loads(path.read_text())
    ]


def lab_page(path: Path) -> str:
    """A lab, which is a notebook in the percent format, as a page."""
    import jupytext

    cells = jupytext.read(path).cells
    parts = [
        c.source if c.cell_type == "markdown" else f"```python\n{c.source}\n```" for c in cells
    ]
    return "\n\n".join(parts) + "\n"

"""The code in the manual runs, and the manual builds into a site without warnings."""

import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?P<indent> *)```python\b.*\n(?P<code>(?:.*\n)*?)(?P=indent)```", re.MULTILINE
)
#: Modules of optional extras. A page runs up to the first block that needs a missing one.
OPTIONAL = ("distributed", "matio", "mosek")


def python_blocks(text):
    """Each block, moved down to its own line so that a traceback points into the page."""
    for block in BLOCK.finditer(text):
        code = re.sub(f"^{block['indent']}", "", block["code"], flags=re.MULTILINE)
        yield "\n" * text.count("\n", 0, block.start("code")) + code


def test_blocks_are_found_on_their_own_lines():
    text = "```python\na\n```\n```matlab\nb\n```\n- item\n\n  ```python\n  c\n  ```\n"
    assert list(python_blocks(text)) == ["\na\n", "\n" * 9 + "c\n"]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")],
    ids=lambda page: page.name,
)
def test_code_on_the_page_runs(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    blocks = list(python_blocks(text))
    assert len(blocks) == len(re.findall(r"^ *```python", text, re.MULTILINE))
    monkeypatch.chdir(tmp_path)
    namespace = vars(ModuleType("__main__"))
    for block in blocks:
        try:
            exec(compile(block, str(page), "exec"), namespace)
        except ModuleNotFoundError as error:
            if error.name not in OPTIONAL:
                raise
            pytest.skip(f"the rest of {page.name} needs {error.name}")


def test_site_builds_without_warnings(tmp_path):
    for package in ("mkdocs", "mkdocstrings_handlers.python"):
        pytest.importorskip(package)
    command = ["mkdocs", "build", "--strict", "-f", ".mkdocs.yml", "--site-dir", str(tmp_path)]
    build = subprocess.run(
        [sys.executable, "-m", *command], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert build.returncode == 0, build.stderr
    page = (tmp_path / "reference" / "designs.html").read_text(encoding="utf-8")
    assert 'id="robustl1.L1Design.solve"' in page

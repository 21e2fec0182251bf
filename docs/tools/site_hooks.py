"""MkDocs hooks that add the labs, the output of every example, and typeset equations.

All of it is made when the site is built, so that the site needs no network and no script.
"""

import html
import re
import textwrap
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import page_runs
import ziamath
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
# The size of formulas in pixels, and the characters in a line of output
_FORMULA_SIZE, _OUTPUT_WIDTH = 17, 100
# The name and the text of a row in a summary
_ROW = re.compile(r" *\S.*?\S {2,}")

_sources: dict[str, str] = {}


def _wrapped(line: str) -> str:
    """A long line of output, continued under its own text."""
    row = _ROW.match(line)
    indent = " " * (row.end() if row and row.end() < _OUTPUT_WIDTH / 3 else 0)
    is_table = len(re.findall(r"\S {2,}\S", line)) > 1
    return line if is_table else textwrap.fill(line, _OUTPUT_WIDTH, subsequent_indent=indent)


def on_files(files: Files, config: Any) -> Files:
    """Add the labs, run every page, and put its outputs and figures after their blocks."""
    for path in sorted((page_runs.ROOT / "examples").glob("lab*.py")):
        files.append(File.generated(config, f"{path.stem}.md", content=page_runs.lab_page(path)))
    colours = HtmlFormatter(style="default").get_style_defs(".highlight")
    files.append(File.generated(config, "code.css", content=colours))
    for page in files.documentation_pages():
        text, name = page.content_string, Path(page.src_uri)
        outputs, pieces, end = page_runs.outputs_of(text, page.src_uri), [], 0
        for i, (block, output) in enumerate(
            zip(page_runs.BLOCK.finditer(text), outputs, strict=True)
        ):
            pieces.append(text[end : (end := block.end())])
            if output.text:
                lines = "\n".join(map(_wrapped, output.text.splitlines()))
                pieces.append(f'\n\n<pre class="output">{html.escape(lines)}</pre>\n')
            for k, (title, image) in enumerate(output.figures):
                figure = name.with_name(f"{name.stem}-{i + 1}-{k + 1}.png")
                files.append(File.generated(config, figure.as_posix(), content=image))
                described = html.escape(" ".join(title.split()))
                pieces.append(
                    f'\n\n<img class="figure" srcset="{figure.name} 1.7x" alt="{described}">\n'
                )
        # In the repository, a link to a lab leads to its script.
        _sources[page.src_uri] = re.sub(
            r"\.\./examples/(lab\w+)\.py", r"\1.md", "".join(pieces) + text[end:]
        )
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Use the text with the outputs in it."""
    return _sources.get(page.file.src_uri, markdown)


@cache
def _typeset(formula: str, inline: bool) -> str:
    ziamath.config.svg2 = False  # each formula holds its own glyphs
    picture = ziamath.Latex(formula, size=_FORMULA_SIZE, inline=inline).svgxml()
    _, top, _, height = map(float, picture.attrib["viewBox"].split())
    picture.attrib |= {"role": "img", "aria-label": formula}
    picture.attrib["style"] = f"vertical-align: {-(top + height):.1f}px"
    tag = "span" if inline else "div"
    return f'<{tag} class="formula">{ElementTree.tostring(picture, "unicode")}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    """Replace each formula by a drawing of it."""
    return _FORMULA.sub(lambda m: _typeset(html.unescape(m[2]).strip(), m[1] == "span"), content)

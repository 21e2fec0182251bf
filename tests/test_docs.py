"""The manual's code runs and shows what its text says, and its site builds and needs no network."""

import re
import subprocess
import sys

import control as ct
import numpy as np
import page_runs
import pytest

import robustl1 as rl

ROOT = page_runs.ROOT
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
DESIGNS = "l1 structured flexible robust equalized purified hard-soft hinf"


def has_sound_margins(result):
    return result.margins.disk >= 0.6 and result.margins.delay >= result.controller.dt


def getting_started(result, small, level, effort, **_):
    assert has_sound_margins(result) and has_sound_margins(small)
    assert abs(level).max() == pytest.approx(result.gamma, rel=1e-4) and abs(effort).max() <= 1


def ideas(loop, z, result, **_):
    assert rl.H2Gain()(loop) < rl.hinfnorm(loop) < rl.l1norm(loop) < 1.02 * z.max()
    assert [result.lower_bound, result.gamma] == pytest.approx([1.8, 1.8], rel=1e-3)


def motor(fragile, late, sound, best, found, pid, proof, alone, code, **_):
    assert not rl.margins(fragile.plant, late).stable
    assert has_sound_margins(sound) and 1.7 < sound.gamma / fragile.gamma < 2.6
    assert found.gain > 1
    assert found.values == pytest.approx({"inertia": 3.84e-6, "resistance": 4.4})
    assert proof.robustly_stable and proof.bound <= 1 and code.verification
    assert 1.7 < alone.gamma / best.gamma < 2.6 and 1.7 < pid.gamma / alone.gamma < 2.8


def sampling(sampled, continuous, wrong, right, stiff, **_):
    assert continuous.lower_bound <= continuous.gamma < sampled.between_samples
    for result, stable in ((wrong, False), (right, True)):
        poles = ct.feedback(stiff, result.controller, 1).poles()
        assert result.robust_stability == "met" and all(abs(poles) < 1) == stable


def specifications(result, effort, K, envelope, shaped, **_):
    assert effort(result) <= 0.25 and 1 in K.poles() and envelope(shaped) <= 0


def check(condition):
    assert condition


CLAIMS = {
    "README.md": lambda result, **_: check(has_sound_margins(result)),
    "docs/index.md": lambda result, **_: check(has_sound_margins(result)),
    "docs/getting-started.md": getting_started,
    "docs/ideas.md": ideas,
    "docs/motor.md": motor,
    "docs/sampling.md": sampling,
    "docs/specifications.md": specifications,
    "docs/structured.md": lambda result, **_: check(result.gap > 0.5),
    "docs/margins.md": lambda safe, **_: check(has_sound_margins(safe)),
    "docs/models.md": lambda found, **_: check(found.gain <= found.bound < np.inf),
}


@pytest.fixture(autouse=True)
def _shared_runs(tmp_path_factory, monkeypatch):
    """The site uses the runs of this session's tests, also those of its other workers."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if own.name.startswith("popen-gw") else own
    monkeypatch.setenv("ROBUSTL1_SITE_CACHE", str(shared / "site-cache"))


def test_blocks_are_found_on_their_own_lines():
    text = "```python\na\n```\n```matlab\nb\n```\n\n```python\nc\n```\n"
    assert page_runs.blocks(text) == ["\na\n", "\n" * 8 + "c\n"]


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_code_on_the_page_runs(name):
    if "distributed" in PAGES[name]:
        pytest.importorskip("distributed")
    outputs, variables = page_runs.run(PAGES[name], name)
    assert len(outputs) == PAGES[name].count("```python")
    for block, output in zip(page_runs.blocks(PAGES[name]), outputs, strict=True):
        assert output.text or "print(" not in block, "an error that the text promises did not come"
    CLAIMS.get(name, dict)(**variables)


@pytest.mark.parametrize("name", DESIGNS.split())
def test_each_design_has_the_same_sections(name):
    text = PAGES[f"docs/{name}.md"]
    sections = ["When to use it", "The problem", "Example", "Reading the result", "Limits"]
    assert re.findall(r"^## (.*)", text, re.MULTILINE) == sections
    problem = text[text.index("## The problem") : text.index("## Example")]
    assert problem.index(".svg)") < problem.index("$$")


def test_the_site_builds_without_warnings_and_loads_nothing(tmp_path):
    for package in ("mkdocs", "mkdocstrings_handlers.python", "ziamath", "jupytext", "distributed"):
        pytest.importorskip(package)
    command = ["mkdocs", "build", "--strict", "-f", ".mkdocs.yml", "--site-dir", str(tmp_path)]
    build = subprocess.run(
        [sys.executable, "-m", *command], cwd=ROOT, capture_output=True, text=True
    )
    assert build.returncode == 0, build.stderr
    pages = {page: page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html")}
    assert 'id="robustl1.L1Design.solve"' in pages[tmp_path / "reference" / "designs.html"]
    for part in ('class="formula"', '<pre class="output">1.800 &lt;=', 'class="figure"'):
        assert part in pages[tmp_path / "ideas.html"]
    assert pages[tmp_path / "lab7_pid.html"].count('class="figure"') == 2
    loaded = re.compile(r'<(?:script|img|link)\b[^>]*(?:src|href)="(?:https?:)?//|"arithmatex"')
    assert [page.name for page, text in pages.items() if loaded.search(text)] == []

import ast
import subprocess
import sys
from collections import Counter
from functools import cache
from importlib import import_module
from pathlib import Path

import robustl1

PACKAGE = Path(robustl1.__file__).parent
# A part may import its own layer and those below it.
LAYERS = [
    {"errors"},
    {"runtime"},
    {"systems", "models"},
    {"analysis", "certificates", "examples"},
    {"solvers"},
    {"results", "plots", "specifications", "search"},
    {"engines", "tuning"},
    {"designs"},
    {"verification"},
    {"files", "matlab", "export"},
    {"__init__", "__main__"},
]
OPTIMIZERS = {"solvers", "cvxpy", "highspy", "clarabel", "mosek", "linprog", "milp", "minimize"}
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


@cache
def nodes(module):
    return list(ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))))


def imports(module):
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    upward = [
        (str(module), ".".join(name))
        for module in MODULES
        for name in imports(module)
        if name[0] == "robustl1"
        and RANK.get([*name, ""][1], RANK["__init__"]) > RANK[Path(module.parts[0]).stem]
    ]
    assert upward == []


def test_designs_and_engines_show_others_their_exports_only():
    def exported(name):
        return name[3:] in ([], *([each] for each in import_module(".".join(name[:3])).__all__))

    insides = [
        (str(module), ".".join(name))
        for module in MODULES
        for name in imports(module)
        if name[:2] in (["robustl1", "designs"], ["robustl1", "engines"])
        and PACKAGE.joinpath(*name[1:3]).is_dir()
        and tuple(name[1:3]) != module.parts[:2]
        and not exported(name)
    ]
    assert insides == []


def test_what_checks_a_design_imports_no_optimizer():
    checking = [m for m in MODULES if m.parts[0] in ("analysis", "certificates")]
    found = [(str(m), name) for m in checking for name in imports(m) if OPTIMIZERS & set(name)]
    assert checking and found == []


def test_no_class_name_has_two_meanings():
    names = Counter(
        node.name.lstrip("_")
        for module in MODULES
        for node in nodes(module)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_solvers_know_nothing_of_python_control():
    solvers = [module for module in MODULES if module.parts[0] == "solvers"]
    assert solvers
    assert [m for m in solvers if any(name[0] == "control" for name in imports(m))] == []


def test_the_main_job_does_not_load_cvxpy():
    script = (
        "import sys, robustl1 as rl; rl.L1Design(rl.examples.multiblock()).solve(); "
        "print('cvxpy' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "False"


def test_quickstart_designs_and_saves_its_figure(tmp_path):
    path = Path(__file__).parents[1] / "examples" / "quickstart.py"
    run = subprocess.run(
        [sys.executable, path], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "L1Design: optimal" in run.stdout
    assert (tmp_path / "quickstart.png").read_bytes().startswith(b"\x89PNG")

"""Imports go one way and through doors, and only `schemes` knows the schemes.

ruff's rule SLF001 keeps objects out of each other's private attributes.
"""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import surface
from support import FIXTURES

import dolfinx_hdg_apost as hdg

PACKAGE = Path(hdg.__file__).parent
ORDER = ["_backend", "_simplex", "data", "coefficient", "shapes", "drawings", "problem", "equation"]
ORDER += ["schemes", "solver", "reconstruction", "estimators", "goals", "intervals"]
ORDER += ["transient", "output", "adaptivity", "gallery"]
FOLDERS = [marker.parent for marker in PACKAGE.rglob("__init__.py")]
MODULES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    """Yield the place that each imported name of the package comes from, and that name."""
    here = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith(PACKAGE.name) for alias in node.names), path
        elif isinstance(node, ast.ImportFrom):
            parts = resolve_name("." * node.level + (node.module or ""), here).split(".")
            if parts[0] == PACKAGE.name:
                yield from ((PACKAGE.joinpath(*parts[1:]), alias.name) for alias in node.names)


def room(path):
    return path.relative_to(PACKAGE).parts[0]


def test_every_folder_has_its_place_in_the_order_and_in_the_manual():
    assert {folder.name for folder in FOLDERS if folder.parent == PACKAGE} == set(ORDER)
    assert " → ".join(ORDER) in " ".join(
        (PACKAGE.parent / "docs/architecture.md").read_text().split()
    )


def test_imports_go_one_way():
    inner = [path for path in MODULES if path.parent != PACKAGE]
    links = {(room(path), room(source)) for path in inner for source, _ in imports(path)}
    assert len(links) > 30
    assert [link for link in links if ORDER.index(link[0]) < ORDER.index(link[1])] == []


def test_other_folders_are_entered_by_their_doors():
    trespasses = []
    for path in MODULES:
        for source, name in imports(path):
            folder = source if source.is_dir() else source.parent
            if folder == path.parent:
                allowed = not name.startswith("_") or source.is_dir()
            else:
                door = {name for _, name in imports(folder / "__init__.py")}
                allowed = source.is_dir() and name in door and folder.parent in path.parents
            if not allowed:
                trespasses.append(f"{path.relative_to(PACKAGE)} takes {name} from {source.name}")
    assert trespasses == []


def test_nothing_outside_schemes_asks_which_scheme_it_has():
    """The gallery only lists them, and the package's own door only passes them on."""
    traits = {"Primal", "Mixed", "reduced", "flux_is_gradient", "flux_unknowns", "couples_jump"}
    found = set()
    for path in MODULES:
        if room(path) not in ("schemes", "__init__.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Compare | ast.If | ast.IfExp | ast.MatchClass) or (
                    isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
                ):
                    question = ast.unparse(getattr(node, "test", node))
                    words = set(re.findall(r"\w+", question.replace("parallel.reduced", "")))
                    found |= {(path.name, word) for word in words & traits}
    assert found == set()


def test_nothing_outside_goals_and_shapes_asks_which_one_it_has():
    kinds = "BoundaryFlux|Energy|Integral|Mean|PointValue|Circle|Cylinder|Sphere"
    question = re.compile(rf"(isinstance\([^,]*,|case|type\(.*\) is)[^:\n]*(?<![.\w])({kinds})\b")
    assert question.search("if isinstance(goal, Mean | Integral):")
    assert [path.name for path in MODULES if question.search(path.read_text())] == []


def test_few_files_know_the_single_terms_of_the_equation():
    inner = [path for path in MODULES if room(path) != "gallery"]
    knowing = [path.name for path in inner if re.search("reaction|robin", path.read_text(), re.I)]
    assert "_masses.py" in knowing and len(knowing) <= 10, knowing


def test_all_that_the_manual_has_shown_is_still_offered():
    released = (FIXTURES / "surface.txt").read_text().splitlines()
    assert len(released) > 250
    assert set(released) - set(surface.lines()) == set()

"""The order of imports that docs/architecture.md states."""

import ast
import graphlib
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = sorted(ROOT.glob("jaxtaylor/**/*.py"))


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.fixture(scope="module")
def layers():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    return {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)(?:/|\.py)`", row)}


def test_imports_point_down_the_list(layers):
    upward = []
    for path in SOURCES:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        used = {names[1] for names in imports_of(path) if names[0] == "jaxtaylor"} - {own}
        upward += [(path.name, name) for name in used if layers[name] <= layers[own]]
    assert upward == []


def test_imports_point_down_within_formats():
    rank = {"petab": 3, "sbml": 2, "formulas": 1}
    for path in ROOT.glob("jaxtaylor/formats/**/*.py"):
        used = [rank.get(x[2], 0) for x in imports_of(path) if x[:2] == ["jaxtaylor", "formats"]]
        assert max(used, default=0) <= rank.get(path.parent.name, 0), path


def test_imports_point_down_within_fitting():
    rows = re.findall(
        r"^\| \d+ \| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE
    )
    rank = {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)(?:/|\.py)`", row)}
    graph = {}
    for path in ROOT.glob("jaxtaylor/fitting/**/[!_]*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[2:]
        used = [tuple(x[2:]) for x in imports_of(path) if x[:2] == ["jaxtaylor", "fitting"]]
        assert [x for x in used if x[0] != own[0] and rank[x[0]] <= rank[own[0]]] == [], path
        graph[own] = [x[:2] for x in used if x[0] == own[0]]
    graphlib.TopologicalSorter(graph).prepare()


def test_only_public_modules_of_the_declared_dependencies_are_imported():
    allowed = {
        "jax",
        "jaxtaylor",
        "llvmlite",
        "matplotlib",
        "numpy",
        "optax",
        "pandas",
        "platformdirs",
        "scipy",
        "tqdm",
        *sys.stdlib_module_names,
    }
    found = [names for path in SOURCES for names in imports_of(path)]
    assert [names for names in found if names[0] not in allowed or "_src" in names] == []

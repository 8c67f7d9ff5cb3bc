"""Imports run one way, and the layers keep to themselves."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import nbcma
from nbcma._variants import METHODS, VARIANTS

PACKAGE = Path(nbcma.__file__).parent
FILES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
LAYERS = [
    "_native",
    "_checks",
    "_kernels",
    "_variants",
    "_problem",
    "_workers",
    "_confirm",
    "_search",
    "_output",
]


def nodes(parts):
    return ast.walk(ast.parse(FILES[parts].read_text("utf-8")))


def imports(parts):
    for node in nodes(parts):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = parts[: -node.level] + tuple(node.module.split(".") if node.module else ())
            for name in node.names:
                yield next(
                    m for m in [(*module, name.name), module, (*module, "__init__")] if m in FILES
                )


def layer(parts):
    return LAYERS.index(parts[0]) if parts[0] in LAYERS else len(LAYERS)


def test_imports_run_one_way():
    graph = {parts: set(imports(parts)) for parts in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []


@pytest.mark.parametrize("parts", [parts for parts in FILES if parts[0] != "_native"], ids="/".join)
def test_a_file_keeps_to_its_own(parts):
    assert not re.search(r"numba\.(core|np)|llvmlite|ctypes", FILES[parts].read_text("utf-8"))
    for node in nodes(parts):
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            assert ast.unparse(node.value) in ("self", "os")
        if parts[0] in ("_kernels", "_search", "_output"):
            assert getattr(node, "id", None) not in [kind.__name__ for kind in METHODS]
            assert not (isinstance(node, ast.Constant) and node.value in list(VARIANTS))

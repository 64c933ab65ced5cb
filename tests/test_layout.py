"""The rules of the code's layout."""

import ast
from pathlib import Path

import networkx as nx

import bayes_netid as bn

ROOT = Path(bn.__file__).parents[1]


def imports():
    """The graph of all imports inside the package, the lazy ones included."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "bayes_netid").rglob("*.py")
    }
    graph = nx.DiGraph()
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in files:
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph.add_edge(name, submodule if submodule in files else node.module)
    return graph


def test_there_are_no_import_cycles():
    assert list(nx.simple_cycles(imports())) == []


def test_the_core_imports_only_itself():
    core = "bayes_netid.core"
    assert [
        (a, b) for a, b in imports().edges if a.startswith(core) and not b.startswith(core)
    ] == []

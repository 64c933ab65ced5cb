"""The rules of the code's layout."""

import ast
import inspect
from functools import cache
from pathlib import Path

import networkx as nx

import bayes_netid as bn

ROOT = Path(bn.__file__).parents[1]
LAYERS = [
    "core.arrays",
    "core.shared_setting",
    "core.threads",
    "core.optimize",
    "core.systems",
    "core.parts",
    "core.likelihood",
    "core.simulation",
    "core.uncertainty",
    "core.search",
    "_version",
    "support",
    "data",
    "sensors",
    "choice",
    "model",
    "results",
    "checks",
    "fitting",
    "bayes",
    "miso",
    "network",
    "plant",
]


@cache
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


def test_no_layer_imports_a_higher_one():
    def layer(module):
        found = (
            k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"bayes_netid.{name}.")
        )
        return next(found, len(LAYERS))

    assert [(a, b) for a, b in imports().edges if layer(a) < layer(b)] == []


def test_miso_has_no_private_keywords():
    assert [name for name in inspect.signature(bn.MISO).parameters if name.startswith("_")] == []

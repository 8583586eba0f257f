"""Imports point one way, and engines ask for capabilities."""

import ast
import graphlib
import re

import jaxjd as jd
from tests.support import ROOT

PACKAGE = ROOT / "jaxjd"
LAYERS = [
    *("_core", "_numerics", "market", "models", "contracts", "engines", "pricing", "implied"),
    *("calibration", "estimation", "risk", "io", "plot", "cli", "__main__"),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Every module of the package that it imports, inside functions too."""
    found = set()
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in SOURCES else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & SOURCES.keys()


def test_imports_point_up_the_layers_with_no_circle():
    graph = {module: imports(module) for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)
    for module in SOURCES.keys() - {"jaxjd"}:
        for other in graph[module]:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(module.split(".")[1]), (
                module,
                other,
            )


def test_risk_knows_no_engines_insides():
    for module in (name for name in SOURCES if name.startswith("jaxjd.risk")):
        assert not [x for x in imports(module) if re.search(r"\.(contour|monte_carlo)\.", x)], (
            module
        )


def test_few_modules_lie_at_the_top():
    assert len(list(PACKAGE.glob("[!_]*.py"))) <= 5


def test_only_closed_forms_ask_for_a_contracts_class():
    def family(cls):
        return {cls.__name__}.union(*map(family, cls.__subclasses__()))

    concrete = family(jd.Contract) - {"Contract"}
    switches = [
        module
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") == "isinstance"
        and concrete & {getattr(name, "id", "") for name in ast.walk(node.args[1])}
    ]
    assert len(switches) <= 6
    in_engines = {module for module in switches if module.startswith("jaxjd.engines")}
    assert in_engines == {"jaxjd.engines.gap", "jaxjd.engines.fourier.laplace"}


def test_no_kernel_calls_lapack():
    """It can hang: see `_numerics/linear.py`."""
    for module, tree in SOURCES.items():
        assert not re.search(r"\b(jnp|lax|jax\.(numpy|scipy))\.linalg\b", ast.unparse(tree)), module


def test_nothing_comes_from_the_private_parts_of_jax():
    for module, tree in SOURCES.items():
        assert not re.search(r"\bjax\._[a-z]|\bjaxlib\b", ast.unparse(tree)), module

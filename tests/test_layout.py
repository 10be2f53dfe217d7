"""The package keeps the layout that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import prstokes_fenicsx as prs
from manual import text

PACKAGE = Path(prs.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(tree):
    """Each name that a module takes from the package, with the module that it is in."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(prs.__name__):
            for alias in node.names:
                yield f"{node.module}.{alias.name}".partition(".")[2]


def test_imports_point_up_the_table_of_parts():
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", text("architecture.md"), re.MULTILINE)
    assert set(order) == {module.split(".")[0] for module in TREES}
    for module, tree in TREES.items():
        allowed = order[: order.index(module.split(".")[0]) + 1]
        assert not [name for name in imported(tree) if name.split(".")[0] not in allowed], module


def test_imports_form_no_cycle():
    graph = {
        module: {name if name in TREES else name.rpartition(".")[0] for name in imported(tree)}
        for module, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(TREES)


def is_private(name):
    """A NamedTuple's methods only look private."""
    return bool(re.match("_[^_]", name)) and name not in ("_replace", "_fields", "_asdict")


def test_no_module_uses_the_private_names_of_another():
    for module, tree in TREES.items():
        assert not [name for name in imported(tree) if is_private(name.split(".")[-1])], module
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        foreign = {node.attr for node in attributes if is_private(node.attr)} - own
        assert bool(foreign) == (module == "_base.internals"), (module, foreign)

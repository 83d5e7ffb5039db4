"""The layers of docs/development.md, read from its table."""

import ast
import importlib.util
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpflow_cox"


def layers():
    """The number of each top-level module's layer."""
    table = (ROOT / "docs/development.md").read_text("utf-8").split("| layer |")[1].split("\n\n")[0]
    cells = [row.split("|")[2] for row in table.splitlines()[2:]]
    return {name: i for i, cell in enumerate(cells) for name in re.findall(r"`(\w+)[/.]", cell)}


def imported(source, package):
    """The top-level modules of ours that it imports, in functions and for types too."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("gpflow_cox."))


def test_every_form_of_import_is_seen():
    source = "import os, gpflow_cox.io\nfrom .. import cli\nfrom . import x\n"
    source += "def f():\n    from ..models.base import y"
    assert set(imported(source, "gpflow_cox.linalg")) == {"io", "cli", "linalg", "models"}


def test_every_module_has_a_layer():
    found = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert found - {"__init__"} == set(layers())


def test_no_module_imports_from_a_later_layer():
    rank, faults = layers(), []
    last = max(rank.values())
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        for name in imported(path.read_text("utf-8"), ".".join(parts[:-1])):
            # A name of the package itself may come from any layer.
            if rank.get(name, last) > rank[parts[1]]:
                faults.append(f"{'.'.join(parts)} imports {name}")
    assert not faults

"""The folders are the design: imports point one way."""

import ast
import graphlib
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchfilter"
ORDER = [
    *("_version", "_arrays", "_checks", "_engine", "_maths", "_filters", "_models", "_networks", "_files", "_export"),
    *("metrics", "training", "_tool"),
]
SEAMS = "recurrence", "tracing", "products", "factors", "trees", "torch_internals", "switches", "norms"
CONTRACT = {f"_engine.{name}" for name in SEAMS}


def imports():
    """What each module imports when it runs, by names inside the package."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        parts, tree = path.relative_to(PACKAGE).with_suffix("").parts, ast.parse(path.read_text("utf-8"))
        typing_only = [
            node for node in tree.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test)
        ]
        nodes = [node for top in tree.body if top not in typing_only for node in ast.walk(top)]
        package = ".".join(("torchfilter", *parts[:-1]))
        found[".".join(parts).removesuffix(".__init__")] = {
            resolve_name("." * node.level + (node.module or node.names[0].name), package).removeprefix("torchfilter.")
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.level
        }
    return found


def test_imports_point_down():
    for module, used in imports().items():
        if (folder := module.partition(".")[0]) in ORDER:
            assert all(ORDER.index(each.partition(".")[0]) <= ORDER.index(folder) for each in used), module
        else:
            assert module in ("__init__", "__main__", "_old_names")
        if folder == "_maths":
            assert {each for each in used if each.startswith("_engine")} <= CONTRACT, module


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_private_parts_of_torch_are_used_in_one_file():
    private = re.compile(r"torch(\.\w+)*\._[a-zA-Z]|\._(parameters|buffers|modules|cdata|schema|forward_hooks)\b")
    users = [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["torch_internals.py"]


def test_the_import_is_light():
    heavy = "{'pandas', 'matplotlib', 'pytorch_lightning', 'llvmlite', 'scipy'}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, torchfilter; assert not {heavy} & set(sys.modules)"], check=True
    )

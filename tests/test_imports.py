import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import smud_ray

PACKAGE = Path(smud_ray.__file__).parent
# From the lowest to the highest.
LAYERS = [
    "errors",
    "arrays",
    "settings",
    "tables",
    "study",
    "inference",
    "store",
    "forward",
    "examples",
    "runtime",
    "report",
    "alerts",
    "session",
    "submission",
    "pest",
    "result",
    "api",
    "estimator",
    "cli",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Imports inside functions, and those for annotations alone, count too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def test_that_no_modules_import_one_another_in_a_circle():
    graph = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert graph["smud_ray.runtime.coordinator.host"] >= {"smud_ray.runtime.coordinator.actor"}
    graphlib.TopologicalSorter(graph).prepare()


def layer_of(module):
    return module.split(".")[1]


def test_that_each_layer_imports_only_from_those_below_it():
    inner = MODULES.keys() - {"smud_ray", "smud_ray.__main__"}
    assert {layer_of(name) for name in inner} == set(LAYERS)
    upward = [
        f"{name} imports {other}"
        for name in sorted(inner)
        for other in set(imported_by(MODULES[name])) & inner
        if LAYERS.index(layer_of(other)) > LAYERS.index(layer_of(name))
    ]
    assert upward == []


def test_that_the_architecture_page_names_every_folder():
    page = (PACKAGE.parent / "docs/architecture.md").read_text(encoding="utf-8")
    folders = {path.parent.name for path in MODULES.values()}
    assert [name for name in sorted(folders) if f"{name}/`" not in page] == []


def test_that_no_two_classes_share_a_name():
    source = "".join(path.read_text(encoding="utf-8") for path in MODULES.values())
    names = Counter(re.findall(r"^class (\w+)", source, flags=re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_that_a_study_shows_users_nothing_but_how_to_load_one():
    study = smud_ray.Study(print, {"a": {"uniform": [0, 1]}}, {"sigma": 1})
    assert [name for name in dir(study) if not name.startswith("_")] == ["load"]
    readers = [name for name, path in MODULES.items() if "._spec" in path.read_text("utf-8")]
    assert readers == ["smud_ray.study.study"]

"""What is declared matches what is imported, and the layout matches its description."""

import ast
import re
import sys
import tomllib
from importlib import import_module, metadata
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "src" / "napari_faith"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
SCRIPTS = [
    f"{path.parent.name}.{path.stem}" for folder in ("benchmarks", "tools") for path in ROOT.glob(f"{folder}/*.py")
]


def names(requirements):
    return {re.match(r"[\w.-]+", line)[0].lower() for line in requirements if "extra ==" not in line}


def imported(files):
    """The distributions that these files import from."""
    modules = set()
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            dotted = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            modules.update(name.partition(".")[0] for name in dotted)
    homes = metadata.packages_distributions()
    return {
        homes[module][0].lower().replace("_", "-") for module in modules - sys.stdlib_module_names - {"napari_faith"}
    }


def test_all_but_the_plugin_needs_just_the_dependencies_and_a_clusters():
    core = imported(set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("gui/**/*.py")))
    assert core == names(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["cluster"])


def test_napari_itself_brings_all_else_that_the_plugin_needs():
    """Its plugin dialog installs no extra."""
    more = imported(PACKAGE.glob("gui/**/*.py")) - names(PROJECT["dependencies"])
    assert more == names(PROJECT["optional-dependencies"]["gui"])
    assert more <= {"napari", *names(metadata.requires("napari"))}


def test_no_folder_lists_more_than_twenty_modules_and_each_is_described():
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    for folder in (path.parent for path in PACKAGE.rglob("__init__.py")):
        assert len([*folder.glob("*.py"), *folder.glob("*/__init__.py")]) <= 20, folder
        assert folder.parent.name == "formats" or f"{folder.name}/" in page


def test_the_modules_that_the_manual_names_exist():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    named = re.findall(r"`(\w+/[\w/]+\.py)`", text)
    assert named
    assert [name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()] == []


@pytest.mark.parametrize("name", SCRIPTS)
def test_benchmarks_and_tools_find_what_they_import(name):
    for node in ast.walk(ast.parse((ROOT / f"{name.replace('.', '/')}.py").read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("napari_faith"):
            module = import_module(node.module)
            assert all(hasattr(module, a.name) or import_module(f"{node.module}.{a.name}") for a in node.names)

"""What is declared matches what is imported, and the layout matches its description."""

import ast
import re
import sys
import tomllib
from importlib import import_module, metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "src" / "napari_faith"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
SCRIPTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for folder in ("benchmarks", "tools")
    for path in ROOT.glob(f"{folder}/**/*.py")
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


@pytest.mark.parametrize(
    ("system", "machine", "name", "works", "fails"),
    [
        ("darwin", "x86_64", "numba", "0.62.1", "0.63.0"),
        ("darwin", "x86_64", "pyqt6", "6.11.0", "6.12.0"),
        ("darwin", "arm64", "pyqt6", "6.11.0", "6.12.0"),
        ("darwin", "arm64", "numba", "0.68.0", "0.61.0"),
        ("win32", "AMD64", "qtpy", "2.4.0", "2.3.1"),
    ],
)
def test_a_plain_install_takes_no_release_that_is_known_to_fail_there(system, machine, name, works, fails):
    """`tools/systems/wheels.py` asks the index for any others."""
    extras, where = PROJECT["optional-dependencies"], {"sys_platform": system, "platform_machine": machine}
    listed = map(Requirement, PROJECT["dependencies"] + extras["all"] + extras["gui"])
    bounds = [one.specifier for one in listed if one.name == name and (not one.marker or one.marker.evaluate(where))]
    assert [all(version in bound for bound in bounds) for version in (works, fails)] == [True, False]


def test_each_folder_is_described():
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    for folder in (path.parent for path in PACKAGE.rglob("__init__.py")):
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

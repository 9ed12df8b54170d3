import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from packaging.version import Version

ROOT = Path(__file__).parents[1]
FOLDERS = ("cornn_lightning", "callbacks", "datamodules")
# Each part may import only from its own line and those above.
LAYERS = (
    "errors atomic memory _checkout",
    "optim",
    "data",
    "readers",
    "sources",
    "model",
    "regression",
    "solvers",
    "evaluation",
    "analysis report",
    "module",
    "callbacks datamodules",
    "fitting",
    "cli",
)


def sources():
    """Each source file, with its path in the installed package."""
    for folder in FOLDERS:
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                yield path, path.relative_to(ROOT / folder if folder == "cornn_lightning" else ROOT)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """The wheel, unpacked as an installer would."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in (*FOLDERS, "pyproject.toml", "README.md"):
        (shutil.copytree if name in FOLDERS else shutil.copy)(ROOT / name, source / name)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as archive:
        archive.extractall(site)
    return site


def test_the_wheel_holds_every_file_in_one_package(wheel):
    assert [path.name for path in wheel.iterdir() if path.suffix != ".dist-info"] == ["cornn_lightning"]
    assert [inside for _, inside in sources() if not (wheel / "cornn_lightning" / inside).is_file()] == []


@pytest.mark.parametrize("in_checkout", [False, True])
@pytest.mark.parametrize("install", ["wheel", "this environment"])
def test_the_subpackages_are_found(wheel, install, in_checkout):
    code = (
        "from importlib.util import find_spec\n"
        "print(*(find_spec(f'cornn_lightning.{name}').origin for name in ('callbacks', 'datamodules')), sep='\\n')"
    )
    # -S leaves out this environment's own install of the package.
    flags = ["-S"] if install == "wheel" else []
    paths = {"PYTHONPATH": os.pathsep.join([str(wheel), sysconfig.get_path("purelib")])} if flags else {}
    output = subprocess.check_output(
        [sys.executable, *flags, "-c", code], cwd=ROOT if in_checkout else None, env=os.environ | paths, text=True
    )
    found = [Path(line) for line in output.splitlines()]
    assert [path.parent.name for path in found] == ["callbacks", "datamodules"]
    assert all(path.is_relative_to(wheel) == (install == "wheel" and not in_checkout) for path in found)


@pytest.fixture(scope="module")
def imports():
    """For each module of the package, those that it imports: also in functions and for type checking."""
    files = {
        ".".join(inside.with_suffix("").parts).removesuffix(".__init__"): path
        for path, inside in sources()
        if path.suffix == ".py" and inside != Path("__init__.py")  # which imports nothing until it is asked
    }

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                    if name.startswith("cornn_lightning."):
                        name = name.removeprefix("cornn_lightning.")
                        yield name if name in files else name.rpartition(".")[0]

    return {name: set(imported(path)) & set(files) for name, path in files.items()}


def test_imports_run_one_way(imports):
    level = {name: index for index, names in enumerate(LAYERS) for name in names.split()}

    def level_of(module):
        return level[module.partition(".")[0]]

    pairs = [(name, other) for name, others in imports.items() for other in others]
    assert [pair for pair in pairs if level_of(pair[1]) > level_of(pair[0])] == []
    assert [pair for pair in pairs if pair[0].startswith("evaluation") and pair[1].startswith("solvers")] == []


def test_the_oldest_versions_that_are_tested_are_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [
        wanted for name, group in project["optional-dependencies"].items() if name != "dev" for wanted in group
    ]
    bounds = re.findall(r"([\w-]+)\S*?>=([\d.]+)", " ".join(project["dependencies"] + extras))
    pinned = re.findall(r"(\S+)==(\S+)", (ROOT / "constraints-oldest.txt").read_text(encoding="utf-8").lower())
    assert {name: Version(bound) for name, bound in bounds} == {name: Version(version) for name, version in pinned}


def test_no_files_import_each_other_in_a_circle(imports):
    assert set(TopologicalSorter(imports).static_order()) == set(imports)  # a CycleError names the circle

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import queuesweep as qs

# Each may import only from its own layer and those before it. Fitting makes a process from a
# trace, and a study file can ask for a fit, so those two packages share a layer.
LAYERS = [
    {"kernels"},
    {"studies"},
    {"errors", "limits"},
    {"ranges"},
    {"grid"},
    {"tables"},
    {"parameters", "fitting"},
    {"models"},
    {"inputs"},
    {"engine"},
    {"storage"},
    {"runs"},
    {"report"},
    {"study"},
    {"api"},
    {"tree_lemmas"},
    {"cli"},
    {"__main__"},
]
# The other parts of `kernels` that each part may import. The simulators are a check on the
# solvers and the models, so they must share no code with them.
KERNEL_ROOMS = {
    "fingerprint": set(),
    "machinery": set(),
    "search": {"machinery"},
    "simulation": {"machinery"},
    "solvers": {"machinery", "fingerprint"},
    "replay": {"machinery", "simulation", "solvers"},
    "models": {"machinery", "solvers", "replay"},
}


def imports_under(root):
    """Each module of a package, with the modules that it imports anywhere in its text."""
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in paths else node.module for name in names}
    return found


def circle_in(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return None


def between_parts(imports, package):
    """Each import from one part of a package to another: the module, its part and the other."""

    def part_of(module):
        return module.removeprefix(f"{package}.").partition(".")[0]

    inside = {module for module in imports if module.startswith(f"{package}.")}
    for module in sorted(inside):
        for other in {part_of(used) for used in imports[module] & inside} - {part_of(module)}:
            yield module, part_of(module), other


@pytest.fixture(scope="module")
def imports():
    found = imports_under(Path(qs.__file__).parent)
    # The package's own names load on first use, so importing it imports nothing else.
    return found | {"queuesweep": set()}


def test_imports_flow_one_way(imports):
    rank = {part: place for place, layer in enumerate(LAYERS) for part in layer}
    for module, own, other in between_parts(imports, "queuesweep"):
        assert rank[other] <= rank[own], f"{module} imports {other}"


def test_the_rooms_of_the_kernels_are_in_order(imports):
    for module, own, other in between_parts(imports, "queuesweep.kernels"):
        assert other in KERNEL_ROOMS[own], f"{module} imports {other}"


def test_no_modules_import_each_other_in_a_circle(imports):
    assert circle_in(imports) is None


@pytest.mark.parametrize(
    "last_import",
    [
        "import shop.a",
        "from shop import a",
        "from shop.a import name",
        "def later():\n    from shop.a import name",
        "if TYPE_CHECKING:\n    from shop.a import name",
    ],
)
def test_a_circle_is_found_however_it_is_written(tmp_path, last_import):
    (root := tmp_path / "shop").joinpath("room").mkdir(parents=True)
    (root / "a.py").write_text("from shop.room import name")
    (root / "room/__init__.py").write_text("from shop.room.b import name")
    (root / "room/b.py").write_text("import math")
    assert circle_in(imports_under(root)) is None
    (root / "room/b.py").write_text(last_import)
    assert set(circle_in(imports_under(root))) == {"shop.a", "shop.room", "shop.room.b"}


def test_the_plumbing_knows_no_kind_of_parameter(imports):
    """Settings such as `block_size` and `skip_invalid` are checked as numbers and choices."""
    known = {f"queuesweep.parameters.{name}" for name in ("kind", "records", "number", "choice")}
    for module, own, other in between_parts(imports, "queuesweep"):
        if other == "parameters" and own in ("inputs", "engine", "storage", "runs"):
            used = {name for name in imports[module] if name.startswith("queuesweep.parameters")}
            assert used <= known, module


def test_kernels_know_only_arrays(imports):
    kernels = [module for module in imports if module.startswith("queuesweep.kernels")]
    used = set().union(*map(imports.get, kernels))
    outside = {name.split(".")[0] for name in used if not name.startswith("queuesweep.kernels")}
    assert outside - sys.stdlib_module_names == {"numpy", "numba", "llvmlite"}


def loaded_by(*arguments):
    command = [sys.executable, "-X", "importtime", *arguments]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}


def test_help_loads_nothing_heavy():
    loaded = loaded_by("-m", "queuesweep", "--help")
    assert "click" in loaded
    assert not loaded & {"numpy", "numba", "dask", "xarray"}


def test_declaring_the_models_loads_no_compiler_or_reader():
    loaded = loaded_by("-c", "import queuesweep.models")
    assert "queuesweep.parameters.law" in loaded
    assert not loaded & {"numba", "xarray", "pydantic", "queuesweep.tables"}


def test_every_public_name_loads():
    assert all(getattr(qs, name).__name__ == name for name in qs.__all__)

"""Imports go one way, and importing the package is cheap."""

import ast
import inspect
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT, cli

import eit3d

FLOORS = [
    {"__init__", "__main__"},
    {"cli"},
    {"study"},
    {"pipeline"},
    {"viz"},
    {"io"},
    {"result"},
    {"refine"},
    {"direct"},
    {"linear"},
    {"cgo", "fem"},
    {"electrodes"},
    {"boundary"},
    {"geometry"},
    {"runtime"},
    {"settings"},
    {"declaration"},
    {"limits"},
    {"errors", "version"},
]
FLOOR_OF = {room: height for height, rooms in enumerate(reversed(FLOORS)) for room in rooms}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "eit3d").rglob("*.py")
}


def room(module):
    return [*module.split("."), "__init__"][1]


def imports(module):
    """The modules that one names, within functions and for type checkers too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_every_module_has_a_floor_and_imports_only_what_lies_below():
    assert set(map(room, MODULES)) == FLOOR_OF.keys()
    upward = [
        (module, other)
        for module in MODULES
        for other in imports(module)
        if other in MODULES and room(other) != room(module) and FLOOR_OF[room(other)] >= FLOOR_OF[room(module)]
    ]
    assert upward == []


def test_there_is_no_circle_among_imports():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == MODULES.keys()  # A circle raises, and is named.


def test_only_one_room_needs_the_finite_element_libraries():
    libraries = {"gmsh", "dolfinx", "petsc4py", "slepc4py", "ufl"}
    assert {room(each) for each in MODULES if libraries & {name.split(".")[0] for name in imports(each)}} == {"fem"}


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import eit3d.cli.main", "numpy mpi4py.MPI"),
        ("from eit3d import *", "mpi4py.MPI dolfinx gmsh vtkmodules petsc4py matplotlib"),
    ],
)
def test_importing_loads_nothing_heavy(code, absent):
    loaded = cli(program=("-c", f"{code}; import sys; print(*sys.modules)")).stdout.split()
    assert not set(loaded) & set(absent.split())


def test_public_names_are_documented():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in set(eit3d.__all__) - {"__version__"}:
        (definition,) = ast.parse(inspect.getsource(getattr(eit3d, name))).body
        assert ast.get_docstring(definition), name  # A dataclass without one makes up its own __doc__.
        if isinstance(definition, ast.FunctionDef):
            assert {"Parameters", "Examples"} <= set(ast.get_docstring(definition).splitlines()), name
        assert re.search(rf"`{name}[`(]", manual), name

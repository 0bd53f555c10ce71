"""DOLFINx functions in and out."""

from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from support import FAST, ROOT, ball, cli, gap

import eit3d
from eit3d.fem.forms import compile_form
from eit3d.fem.functions import gather_function
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.space import Space
from eit3d.geometry.domain import Domain

pytestmark = pytest.mark.slow


def on_cells(phantom, comm, tank=None):
    """As a user would make it from a tagged mesh."""
    domain = Domain(tank)
    mesh = mesh_of(MeshRecipe.for_phantom(domain.in_unit_ball(phantom), 0.25, tank), comm)
    space = Space.on(mesh.placed(domain.radius, domain.center), 1, comm)
    function = fem.Function(fem.functionspace(space.domain, ("DG", 0)))
    function.x.array[:] = space.by_cell(function, phantom.part_values[mesh.regions])
    return function


def integral(function, expression):
    dx = ufl.dx(function.function_space.mesh, metadata={"quadrature_degree": 4})
    return fem.assemble_scalar(compile_form(function.function_space.mesh.comm, expression * dx))


def test_a_piecewise_constant_function_is_its_phantom(comm):
    phantom = ball(conductivity=6, background=2)
    data, exact = eit3d.forward(on_cells(phantom, comm), degree=6), eit3d.forward(phantom, solver="bem", degree=6)
    error = gap(data.dtn_difference, exact.dtn_difference)
    assert data.background == 2 and error < 2e-3 and data.provenance["forward"]["error_estimate"] < 5 * error


def test_a_continuous_function_on_a_mesh_of_the_box(comm):
    phantom = eit3d.load_phantom("smooth-bump")
    box = dolfinx.mesh.create_box(comm, [[-1.0] * 3, [1.0] * 3], [12] * 3)
    function = fem.Function(fem.functionspace(box, ("Lagrange", 3)))
    function.interpolate(lambda x: phantom.conductivity(x.T))
    matrices = (eit3d.forward(each, degree=4, mesh_size=0.25).dtn_difference for each in (function, phantom))
    assert gap(*matrices) < 2e-3


def test_a_function_on_a_submesh_or_in_a_mixed_space(comm):
    box = dolfinx.mesh.create_box(comm, [[-1, -1, -1], [1, 1, 2]], [6, 6, 9])
    cells = dolfinx.mesh.locate_entities(box, 3, lambda x: x[2] < 1.001)
    part = dolfinx.mesh.create_submesh(box, 3, cells)[0]
    whole = dolfinx.mesh.create_box(comm, [[-1, -1, -1], [1, 1, 1]], [6, 6, 6])
    mixed = fem.functionspace(
        whole, basix.ufl.mixed_element([basix.ufl.element("P", "tetrahedron", k) for k in (1, 2)])
    )
    functions = [fem.Function(fem.functionspace(each, ("Lagrange", 1))) for each in (whole, part)]
    functions.append(fem.Function(mixed).sub(0))
    for each in functions:
        each.interpolate(lambda x: 1 + np.maximum(0.1 - (x**2).sum(axis=0), 0))
    first, *others = (eit3d.forward(each, degree=2, mesh_size=0.4, order=2).dtn_difference for each in functions)
    assert max(gap(each, first) for each in others) < 1e-9
    with pytest.raises(eit3d.InputError, match="collapse"):
        eit3d.load_result(ROOT / "tests" / "stored" / "v2" / "edges-result").to_dolfinx(mixed.sub(0))


def test_a_function_in_a_tank(tank_file, comm):
    tank, phantom = eit3d.load_tank(tank_file), ball((0.03, -0.02, 0.01), 0.02, 1.0, background=0.2, units="m")
    model = eit3d.ForwardModel(tank, "adjacent")
    found, exact = model.predict(on_cells(phantom, comm, tank)), model.predict(phantom)
    assert np.linalg.norm(found - exact) < 0.03 * np.linalg.norm(exact - model.predict())


def test_a_coarse_mesh_fills_its_domain_and_no_other(comm):
    function = gather_function(on_cells(ball(radius=0.1), comm))
    function.check_fills(eit3d.Ball((0, 0, 0), 1), "the ball")
    for other in eit3d.Box((0, 0, 0), (2, 2, 2)), eit3d.Cylinder((0, 0, 0), 1, 2):
        with pytest.raises(eit3d.InputError, match="must fill the tank"):
            function.check_fills(other, "the tank")


def test_refusals(comm):
    cube, box = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2), [[-1.0] * 3, [1.0] * 3]
    tetrahedra, hexahedra = (
        dolfinx.mesh.create_box(comm, box, [2] * 3, getattr(dolfinx.mesh.CellType, each))
        for each in ("tetrahedron", "hexahedron")
    )
    for mesh, element, value, message in [
        (cube, ("DG", 0), 1, "must fill the unit ball"),
        (hexahedra, ("DG", 0), 1, "tetrahedra"),
        (tetrahedra, ("Lagrange", 1, (3,)), 1, "scalar Lagrange"),
        (tetrahedra, ("DG", 0), 0, "positive"),
    ]:
        function = fem.Function(fem.functionspace(mesh, element))
        function.x.array[:] = value
        with pytest.raises(eit3d.InputError, match=message):
            eit3d.forward(function)
    with pytest.raises(eit3d.InputError, match="interpolate it"):
        eit3d.forward(2 * function)


def test_a_result_in_any_lagrange_space(small, comm):
    result = eit3d.reconstruct(small, truncation=6, sharpen=False, **FAST)
    exact = result.mesh.quadrature[1] @ result.mesh.sample(result.conductivity)
    own = result.to_dolfinx()
    assert integral(own, own) == pytest.approx(exact, rel=1e-5)
    inner = dolfinx.mesh.create_box(comm, [[-0.5] * 3, [0.5] * 3], [3] * 3, dolfinx.mesh.CellType.hexahedron)
    for space in ("DG", 0), ("Lagrange", 3), fem.functionspace(inner, ("Lagrange", 2)):
        function = result.to_dolfinx(space, "potential")
        points = function.function_space.tabulate_dof_coordinates()
        inside = np.linalg.norm(points, axis=1) < 1
        np.testing.assert_allclose(function.x.array[inside], result.sample(points[inside], "potential"), atol=1e-9)
    with pytest.raises(eit3d.InputError, match="outside"):
        result.to_dolfinx(fem.functionspace(dolfinx.mesh.create_unit_cube(comm, 1, 1, 1), ("Lagrange", 1)))


def test_the_potentials_dissipate_the_power_that_is_fed_in(tank_file, tmp_path):
    """With hardly any contact impedance, all of it is lost within the liquid."""
    model = eit3d.ForwardModel(replace(eit3d.load_tank(tank_file), contact_impedance=1e-7), "adjacent", 2e-3)
    before, solutions = model.predict(), model.solutions(path=tmp_path / "u.vtu")
    drive, u = model.protocol.drive[0], solutions[0]
    power = integral(u, 0.2 * ufl.inner(ufl.grad(u), ufl.grad(u)))
    assert power == pytest.approx(drive @ model.resistance() @ drive, rel=1e-3)
    assert len(solutions) == len(np.unique(model.protocol.drive, axis=0))
    grid = pyvista.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(np.sort(grid["drive 1"]), np.sort(u.x.array), atol=1e-12)
    assert grid.bounds[5] == pytest.approx(0.06)
    np.testing.assert_allclose(model.predict(model.conductivity), before, atol=1e-10)


PROGRAM = """
import sys
from dataclasses import replace
from mpi4py import MPI
import numpy as np
import eit3d
from support import ball
from test_dolfinx import integral, on_cells

comm, found = MPI.COMM_WORLD, {}
data = eit3d.forward(on_cells(ball(), comm), degree=6, order=2)
found["cells"] = data.dtn_difference
found["jump"] = eit3d.forward(ball().conductivity, degree=3, mesh_size=0.3).dtn_difference
t = eit3d.scattering_transform(data, truncation=6, image_mesh_size=0.25)
result = eit3d.conductivity(eit3d.potential(replace(t, t=0.9 * t.t)))
functions = [result.to_dolfinx(), result.to_dolfinx(("DG", 1))]
found["again"] = eit3d.forward(functions[0], degree=2, mesh_size=0.4, order=2).dtn_difference
functions.append(eit3d.ForwardModel(sys.argv[2], mesh_size=0.4).solutions(path=sys.argv[1] + ".vtu")[2])
found["integrals"] = [comm.allreduce(integral(each, each**2)) for each in functions]
assert functions[0].function_space.dofmap.index_map.size_local < len(result.points) or comm.size == 1
if comm.rank == 0:
    np.savez(sys.argv[1], **found)
"""


def test_two_ranks_give_what_one_does(tmp_path, tank_file):
    for ranks in (2, 1):
        paths = f"{ROOT / 'tests'}:{ROOT / 'tests/fem'}"
        environment = {"PYTHONPATH": paths, "EIT3D_CACHE": str(tmp_path / "cache")}
        cli(tmp_path / str(ranks), tank_file, ranks=ranks, program=("-c", PROGRAM), env=environment)
    one, two = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2))
    for name in one:
        np.testing.assert_allclose(two[name], one[name], atol=1e-5 * np.abs(one[name]).max(), err_msg=name)

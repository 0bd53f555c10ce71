"""A field on a mesh gives the data of the phantom that it was sampled from, through the problem's own model."""

import numpy as np
import pytest
from support import cli

import eit3d
from eit3d import Bump, Inclusion, Phantom
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.domain import Domain
from eit3d.geometry.mesh import Field
from eit3d.pipeline.problem import pose
from eit3d.settings import ReconstructionSettings

BUMP = Phantom([Inclusion(Bump((0.15, -0.1, 0), 0.55), 3)])


def sampled(domain, size, comm, conductivity=BUMP.conductivity):
    mesh = mesh_of(MeshRecipe.uniform(domain.shape, size), comm)
    return Field(mesh, conductivity(mesh.points))


def problem_in(tank, comm):
    data, empty = (eit3d.forward(each, tank=tank, degree=4) for each in (BUMP, Phantom()))
    return pose(data, empty if tank else None, Domain(tank), ReconstructionSettings(), comm)


@pytest.mark.parametrize("in_tank", [False, True])
def test_a_field_explains_the_data_of_its_phantom(tank_file, comm, in_tank):
    problem = problem_in(eit3d.load_tank(tank_file) if in_tank else None, comm)
    measured = problem.measured
    coarse, fine = (
        np.linalg.norm(problem.model.change(sampled(problem.domain, size, comm)) - measured) / np.linalg.norm(measured)
        for size in (0.45, 0.15)
    )
    assert fine < min(coarse / 2, 0.01)


def test_a_constant_field_in_the_ball_scales_the_whole_map(comm):
    problem = problem_in(None, comm)
    change = problem.model.change(sampled(problem.domain, 0.25, comm, lambda points: np.full(len(points), 3.0)))
    np.testing.assert_allclose(change, 2 * np.diag(np.repeat(np.arange(5), 2 * np.arange(5) + 1)), atol=5e-3)


def test_a_field_reaches_the_wall_of_a_tank_on_any_ranks(tank_file):
    """Twice the conductivity with β is the same as the empty tank with 2β, at twice the admittance."""
    code = f"""if True:
        import numpy as np, eit3d
        from eit3d.fem import forward, meshes, recipe
        from eit3d.geometry import domain, mesh
        from eit3d.runtime.parallel import world
        from eit3d.settings import ForwardSettings
        tank = eit3d.load_tank({str(tank_file)!r})
        one, two = (forward.TankForward(tank, beta, ForwardSettings(mesh_size=0.3), world()) for beta in (0.01, 0.02))
        cells = meshes.mesh_of(recipe.MeshRecipe.uniform(domain.Domain(tank).shape, 0.3), world())
        doubled = one.empty() + one.change(mesh.Field(cells, np.full(len(cells.points), 2.0)))
        gap = world().reduce(np.abs(doubled - 2 * two.empty()).max())
        if world().rank == 0: print(gap)"""
    assert float(cli(program=("-c", code), ranks=2).stdout) < 1e-9


def test_a_field_must_be_positive(comm):
    with pytest.raises(eit3d.InputError, match="positive"):
        sampled(Domain(), 0.45, comm, lambda points: points[:, 0])

import numpy as np
import pytest
from support import ball

import eit3d
from eit3d import Box, Electrode, Phantom, Tank
from eit3d.electrodes.calibration import EmptyTank
from eit3d.fem.electrode_model import ElectrodeProblem
from eit3d.fem.forward import TankForward, tank_model
from eit3d.fem.meshes import mesh_of
from eit3d.fem.recipe import MeshRecipe
from eit3d.fem.space import Space
from eit3d.geometry.shapes import UNIT_BALL, spiral


def admittance(tank, phantom, size, comm, contact=0.02):
    space = Space.on(mesh_of(MeshRecipe.for_phantom(phantom, size, tank), comm), 2, comm)
    return ElectrodeProblem(space, phantom, len(tank.electrodes)).solve(contact)[0]


@pytest.mark.parametrize(("liquid", "contact"), [(0.5, 0.03), (0.5, 0.03 - 0.1j), (0.5 + 0.4j, 0.03)])
def test_two_plates_obey_ohms_law(liquid, contact):
    plates = [Electrode((x, 0, 0), size=(0.0995, 0.0795)) for x in (-0.1, 0.1)]
    tank = Tank(Box((0, 0, 0), (0.2, 0.1, 0.08)), plates, background=liquid, contact_impedance=contact)
    data = eit3d.forward("homogeneous", tank=tank, mesh_size=0.3)
    resistance = np.subtract(*data.voltages[:, 0, 0]) / data.currents[0, 0]
    assert resistance == pytest.approx(0.2 / (liquid * 0.008) + 2 * contact / (0.0995 * 0.0795), rel=1e-3)


@pytest.mark.slow
def test_reciprocity_conservation_and_convergence(tank_file, comm):
    tank = eit3d.load_tank(tank_file)
    coarse, middle, fine = (admittance(tank, Phantom(), size, comm) for size in (0.6, 0.3, 0.15))
    assert np.linalg.norm(middle - fine) < 0.5 * np.linalg.norm(coarse - fine)  # the rims limit the rate
    assert np.linalg.norm(middle - fine) < 0.03 * np.linalg.norm(fine)
    filled = admittance(tank, ball((0.2, 0, 0), 0.3), 0.3, comm)
    np.testing.assert_allclose(filled, filled.T, atol=1e-11)
    np.testing.assert_allclose(filled.sum(axis=0), 0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("value", [4, 1 + 2j])
def test_a_conductor_lowers_the_resistance_by_its_polarisability(tank_file, comm, value):
    """A small ball lowers the resistances by 4π a³ (s − 1)/(s + 2) ∇u_l·∇u_m, which also checks the sampled fields."""
    tank = eit3d.load_tank(tank_file)
    model = tank_model(tank, comm)
    index = np.linalg.norm(model.samples.points - [0.2, 0.1, 0.1], axis=1).argmin()
    phantom = ball(model.samples.points[index], 0.08, value)
    change = TankForward(MeshRecipe.for_phantom(phantom, 0.15, tank), comm, 0.05).predict(phantom)
    fields = EmptyTank(model, 0.05).fields[index]
    expected = 4 * np.pi * 0.08**3 * (value - 1) / (value + 2) * fields.T @ fields
    assert np.linalg.norm(change - expected) < 0.08 * np.linalg.norm(expected)  # a dipole only


@pytest.mark.slow
@pytest.mark.parametrize("contact", [2e-3, 0.05])
def test_the_reduced_model_between_its_snapshots(tank_file, comm, contact):
    tank = eit3d.load_tank(tank_file)
    exact = admittance(tank, Phantom(), 0.15, comm, contact)
    assert np.linalg.norm(tank_model(tank, comm).admittance(contact) - exact) < 0.01 * np.linalg.norm(exact)


def test_gradients_of_polynomials(comm):
    """The elements hold a linear function exactly, and a quadratic one except in the curved cells at the wall."""
    space = Space.on(mesh_of(MeshRecipe.uniform(UNIT_BALL, 0.2), comm), 2, comm)
    x, y, z = space.functions.tabulate_dof_coordinates().T
    points = spiral(200) * np.linspace(0, 0.95, 200)[:, None]
    gradients = space.gradients([np.column_stack([2 * x - z, x * y])], points)
    np.testing.assert_allclose(gradients[..., 0], np.tile([2, 0, -1], (200, 1)), atol=1e-9)
    np.testing.assert_allclose(gradients[:100, :, 1], points[:100, [1, 0, 2]] * [1, 1, 0], atol=1e-9)


def test_a_gradient_between_two_cells_is_their_mean(comm):
    """Or else it would depend on which of them a rank has."""
    mesh = mesh_of(MeshRecipe.uniform(UNIT_BALL, 0.2), comm)
    space = Space.on(mesh, 2, comm)
    field = np.random.default_rng(0).normal(size=(space.local_size, 1))
    a, b, c = mesh.points[mesh.cells[np.linalg.norm(mesh.points[mesh.cells[:, 0]], axis=1) < 0.4, :3].T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    before, on, behind = (space.gradients([field], (a + b + c) / 3 + each * normals) for each in (-1e-5, 0, 1e-5))
    assert np.linalg.norm(on - (before + behind) / 2) < 0.01 * np.linalg.norm(before - behind)

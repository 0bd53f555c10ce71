"""`ForwardModel` and its Jacobian."""

from dataclasses import replace

import numpy as np
import pytest
from support import ball, cli, outside

import eit3d
from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.patterns import Patterns
from eit3d.fem.forward import tank_model
from eit3d.runtime.cache import cache_directory


@pytest.fixture(scope="module")
def model(tank_file):
    return eit3d.ForwardModel(tank_file, mesh_size=0.4)


def bump(model, center, width=0.3):
    middle, radius = model.points.mean(axis=0), model.tank.radius
    return np.exp(-(((model.points - middle) / radius - center) ** 2).sum(axis=1) / width**2)


def assert_second_order(model, value):
    """About an uneven conductivity, in a rough direction that reaches the electrodes."""
    here = model.conductivity * (1 + (value - 1) * bump(model, 0.2))
    direction = (
        value * model.conductivity * (bump(model, -0.1) + np.random.default_rng(0).uniform(-1, 1, len(here))) / 4
    )
    readings, slope = model.predict(here), model.jacobian(here) @ direction
    remainders = [np.linalg.norm(model.predict(here + h * direction) - readings - h * slope) for h in (1e-2, 1e-3)]
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)
    assert remainders[1] < 5e-6 * np.linalg.norm(slope)


@pytest.mark.parametrize("value", [2, 1.5 + 1j])
def test_the_taylor_remainder_in_a_cylinder(model, value):
    assert_second_order(model, value)


@pytest.mark.slow
@pytest.mark.parametrize("value", [2, 1.5 + 1j])
def test_the_taylor_remainder_in_a_thorax(value):
    assert_second_order(eit3d.ForwardModel(outside("thorax/thorax_model.mat"), mesh_size=0.5, order=1), value)


def test_plates_obey_ohms_law_and_its_derivative():
    plates = [eit3d.Electrode((x, 0, 0), size=(0.1, 0.08)) for x in (-0.1, 0.1)]
    tank = eit3d.Tank(eit3d.Box((0, 0, 0), (0.2, 0.1, 0.08)), plates, 0.5 + 0.1j, 0.03)
    model = eit3d.ForwardModel(tank, eit3d.Readings([[2e-3, -2e-3]], [[1, -1]], [np.nan]), mesh_size=0.4)
    assert model.predict(np.full(len(model.points), 2)) == pytest.approx(2e-3 * (0.2 / 2 + 2 * 0.03) / 0.008)
    assert model.jacobian().sum() == pytest.approx(-2e-3 * 0.2 / 0.008 / (0.5 + 0.1j) ** 2)
    assert model.volumes.sum() == pytest.approx(0.2 * 0.008)


@pytest.mark.slow
def test_every_kind_of_conductivity(model, tank_file):
    def graded(points):
        return 0.2 + points[:, 0] / 2

    empty = model.predict()
    np.testing.assert_allclose(model.predict(model.conductivity), empty)
    change = model.predict(graded) - empty
    assert np.linalg.norm(model.predict(graded(model.points)) - empty - change) < 0.1 * np.linalg.norm(change)
    phantom = ball((3, -2, 1), 2, 1.0, background=0.2, units="cm")
    simulated = eit3d.forward(phantom, tank=tank_file, protocol="adjacent", mesh_size=0.4)
    np.testing.assert_allclose(model.predict(phantom), simulated.values[:, 0])
    change = model.predict(phantom) - empty
    sampled = model.predict(lambda points: phantom.conductivity(100 * points)) - empty
    assert np.linalg.norm(sampled - change) < 0.25 * np.linalg.norm(change)


@pytest.mark.slow
def test_the_linear_image_samples_the_same_jacobian(tank_file, comm):
    """It takes the integrand at the points, from the reduced model."""
    model = eit3d.ForwardModel(tank_file)
    tank, patterns = model.tank, Patterns.of(model.protocol.drive, model.protocol.sense)
    empty = EmptyTank(tank_model(tank, comm), 0.005 * 0.2 / tank.radius)
    sampled = -patterns.jacobian(empty.fields) @ (model.volumes * bump(model, 0.2)) / (0.2 * tank.radius**2) ** 2
    exact = model.jacobian() @ bump(model, 0.2)
    assert np.linalg.norm(sampled - exact) < 0.03 * np.linalg.norm(exact)


def test_bad_conductivities_are_refused(model):
    for conductivity, message in [
        (np.ones(5), "one for each point"),
        (-model.conductivity, "positive"),
        (np.nan * model.conductivity, "finite"),
        (lambda points: points, "must map points"),
        (lambda points: points[:, 0], "positive"),
    ]:
        with pytest.raises(eit3d.InputError, match=message):
            model.predict(conductivity)
    with pytest.raises(eit3d.InputError, match="too few for the protocol"):
        eit3d.ForwardModel(replace(model.tank, electrodes=model.tank.electrodes[:3]), "adjacent")


@pytest.mark.slow
def test_two_ranks_with_an_empty_cache(model, tank_file, tmp_path):
    code = f"""
import eit3d, numpy as np
from mpi4py import MPI
model = eit3d.ForwardModel({str(tank_file)!r}, mesh_size=0.4)
sigma = 0.2 + model.points[:, 0] / 2
empty = eit3d.Readings(model.protocol.drive, model.protocol.sense, model.predict())
image = eit3d.Imager(empty, tank=model.tank, alpha=1e-3)(model.predict(sigma))
np.savez(str(MPI.COMM_WORLD.rank), jacobian=model.jacobian(sigma), image=image)
"""
    (tmp_path / "forms").symlink_to(cache_directory("forms"))
    cli(program=("-c", code), ranks=2, cwd=tmp_path, env={"EIT3D_CACHE": str(tmp_path)})
    sigma = 0.2 + model.points[:, 0] / 2
    jacobian, empty = model.jacobian(sigma), replace(model.protocol, values=model.predict())
    image = eit3d.Imager(empty, tank=model.tank, alpha=1e-3)(model.predict(sigma))
    for rank in range(2):
        with np.load(tmp_path / f"{rank}.npz") as found:
            np.testing.assert_allclose(found["jacobian"], jacobian, atol=1e-9 * np.abs(jacobian).max())
            np.testing.assert_allclose(found["image"], image, rtol=1e-4)

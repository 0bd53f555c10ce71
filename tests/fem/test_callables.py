"""Conductivities that are functions: their data, and the estimate of its error."""

import numpy as np
import pytest
from support import FAST, ball, gap

import eit3d
from eit3d import Ball, Inclusion, Phantom

pytestmark = pytest.mark.slow

JUMPS = {
    "small conductor": ball((0.3, -0.2, 0.25), 0.1, 10),
    "insulator": ball((0, 0.5, 0.2), 0.15, 1e-4),
    "skull": Phantom([Inclusion(Ball((0, 0, 0), 0.92), 1 / 80), Inclusion(Ball((0, 0, 0), 0.87), 1)]),
}


@pytest.mark.parametrize("phantom", JUMPS.values(), ids=JUMPS)
def test_a_jump_is_followed(phantom):
    data = eit3d.forward(phantom.conductivity, degree=6)
    error = gap(data.dtn_difference, eit3d.forward(phantom, solver="bem", degree=6).dtn_difference)
    assert error < 0.03 and error / 3 < data.provenance["forward"]["error_estimate"] < 3 * error


def test_the_error_is_a_warning_only_above_the_noise():
    data = eit3d.forward(JUMPS["insulator"].conductivity, degree=4)
    eit3d.add_noise(data, 1e-2)
    with pytest.warns(eit3d.Eit3dWarning, match="above the noise"):
        eit3d.add_noise(data, 1e-6)


def test_a_smooth_function_gets_no_warning():
    result = eit3d.run(eit3d.load_phantom("smooth-bump").conductivity, degree=8, mesh_size=0.25, noise=1e-5, **FAST)
    assert result.warnings == []


def test_a_steep_function_against_many_shells():
    def gamma(points):
        return 1 + 2 * (1 - np.tanh((np.linalg.norm(points, axis=1) - 0.15) / 0.01))

    radii = np.linspace(0.2, 0.1, 101)
    values = gamma(np.outer(radii - 0.0005, [1, 0, 0]))
    shells = Phantom([Inclusion(Ball((0, 0, 0), each), value) for each, value in zip(radii, values, strict=True)])
    data = eit3d.forward(gamma, degree=3, mesh_size=0.25)
    assert gap(data.dtn_difference, eit3d.forward(shells, solver="bem", degree=3).dtn_difference) < 0.02


def test_a_jump_in_a_tank(tank_file):
    phantom = ball((0.03, -0.02, 0.01), 0.012, 2.0, background=0.2, units="m")
    function = Phantom(background=0.2, units="m", function=phantom.conductivity)
    exact, data, empty = (eit3d.forward(each, tank=tank_file) for each in (phantom, function, "homogeneous"))
    error = np.linalg.norm(data.voltages - exact.voltages) / np.linalg.norm(exact.voltages - empty.voltages)
    assert error < 0.03 and data.provenance["forward"]["error_estimate"] < 0.03


def test_a_mesh_with_straight_sides_is_flagged(tmp_path):
    from eit3d.fem.gmsh_model import gmsh, session

    phantom, path = ball(), tmp_path / "mesh.msh"
    eit3d.write_mesh(phantom, path, mesh_size=0.25)
    with session(eit3d.InputError, ""):
        gmsh.open(str(path))
        gmsh.model.mesh.setOrder(1)
        gmsh.write(str(path))
    with pytest.warns(eit3d.Eit3dWarning, match="straight sides"):
        data = eit3d.forward(phantom, mesh=path, degree=4)
    error = gap(data.dtn_difference, eit3d.forward(phantom, solver="bem", degree=4).dtn_difference)
    assert error / 1.5 < data.provenance["forward"]["error_estimate"] < 1.5 * error

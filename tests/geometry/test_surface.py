"""Vessels that are given by triangles, and their files."""

import pickle

import numpy as np
import pytest
import pyvista
import scipy.io
from fuzzing import EDITS, TRIES, damaged
from hypothesis import given, settings
from support import outside

import eit3d
from eit3d import Electrode, InputError, Surface, Tank
from eit3d.geometry.triangles import check_closed, without_needles


def surface_of(mesh):
    mesh = mesh.triangulate().clean()
    return mesh.points.astype(float), mesh.regular_faces


CUBE = surface_of(pyvista.Box((0.9, 1.1, -0.1, 0.1, 0, 0.2), level=3))


def test_levels_and_nearest_points_of_a_torus():
    """It is not convex, and has a hole. Its triangles face either way."""
    points, triangles = surface_of(pyvista.ParametricTorus(0.1, 0.04, clean=True))
    triangles[::3] = triangles[::3, ::-1]
    torus = pickle.loads(pickle.dumps(Surface(points, triangles)))
    probes = np.random.default_rng(0).uniform(-0.15, 0.15, (500, 3))

    def distances(at):
        return np.hypot(np.hypot(at[:, 0], at[:, 1]) - 0.1, at[:, 2]) - 0.04

    np.testing.assert_allclose(0.04 * (torus.level(probes) - 1), distances(probes), atol=3e-4)
    assert np.abs(distances(torus.onto_surface(probes))).max() < 3e-4


def test_bad_surfaces():
    points, triangles = CUBE
    pierced = points.copy()
    pierced[np.linalg.norm(points - [1.1, 0, 0.1], axis=1).argmin()] = 0.8, 0.01, 0.11
    for arguments, message in [
        ((points, triangles[1:]), "is open at 3 edges"),
        ((points, np.vstack([triangles, triangles[:1]])), "branches"),
        ((pierced, triangles), "crosses itself near"),
        ((np.vstack([points, points + 1]), np.vstack([triangles, triangles + len(points)])), "2 separate parts"),
        ((1000 * points, triangles), "200 m across.*check its units"),
        ((points / 1000, triangles), "check its units"),
        ((points, triangles + 1), "numbers of the"),
        ((points * np.nan, triangles), "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            Surface(*arguments)


def test_needles_are_contracted_and_the_surface_stays_whole():
    sphere = pyvista.Icosphere(nsub=2)
    points, triangles = np.array(sphere.points, float), sphere.regular_faces
    for moved, near in triangles[[0, 100, 200], :2]:
        points[moved] = points[near] + 1e-5 * (points[moved] - points[near])
    fewer, kept = without_needles(points, triangles)
    assert (len(points) - len(fewer), len(triangles) - len(kept)) == (3, 6)
    check_closed(fewer, kept)
    volumes = [np.linalg.det(each).sum() / 6 for each in (points[triangles], fewer[kept])]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-5)
    np.testing.assert_equal(without_needles(fewer, kept), (fewer, kept))


def test_electrodes_are_moved_onto_the_wall():
    cube, other = Surface(*CUBE), Electrode((0.9, 0, 0.1), 0.01)
    assert Tank(cube, [Electrode((1.105, 0, 0.1), 0.01), other]).electrodes[0].center == pytest.approx((1.1, 0, 0.1))
    with pytest.raises(InputError, match=r"electrode 1 is off the surface by 0\.02 m.*same units"):
        Tank(cube, [Electrode((1.12, 0, 0.1), 0.01), other])
    assert Tank(cube, [Electrode((1.12, 0, 0.1), 0.01), other], snap_distance=0.03).electrodes[0].center[0] < 1.101
    with pytest.raises(InputError, match="overlap"):
        Tank(cube, [Electrode((0.9, 0.01, 0.1), 0.01), other])


TANK = 'shape = "mesh"\nfile = "{}"\nunits = "mm"\n[[electrode]]\nring = 4\nz = 100\n'


@pytest.mark.parametrize("binary", [True, False])
def test_stl_files(tmp_path, binary):
    pyvista.PolyData.from_regular_faces(1000 * CUBE[0], CUBE[1]).save(tmp_path / "v.stl", binary=binary)
    (tmp_path / "t.toml").write_text(TANK.format("v.stl"))
    tank = eit3d.load_tank(tmp_path / "t.toml")
    np.testing.assert_allclose(tank.vessel.center, (1, 0, 0.1), atol=1e-6)
    np.testing.assert_allclose([each.center for each in tank.electrodes[:2]], [(1.1, 0, 0.1), (1, 0.1, 0.1)], atol=1e-6)
    assert tank.electrodes[0].radius == pytest.approx(0.02 * tank.radius)
    (tmp_path / "t.toml").write_text('snap_distance = "5"\n' + TANK.format("v.stl"))
    assert eit3d.load_tank(tmp_path / "t.toml").snap_distance == 0.005
    (tmp_path / "v.stl").write_bytes((tmp_path / "v.stl").read_bytes()[:-70])
    with pytest.raises(InputError, match=r"v\.stl: .*truncated"):
        eit3d.load_tank(tmp_path / "t.toml")
    with pytest.raises(InputError, match="states no units"):
        eit3d.load_tank(tmp_path / "v.stl")


def eidors_model(electrodes):
    grid = pyvista.ImageData(dimensions=(5, 5, 5), spacing=(0.05,) * 3).to_tetrahedra(6)
    items = np.zeros((1, len(electrodes)), [("nodes", object), ("z_contact", object)])
    for index, chosen in enumerate(electrodes):
        items[0, index] = np.append(np.flatnonzero(chosen(*np.rint(20 * grid.points.T))) + 1, [0, 0]), 0.02
    stimulation = {"stim_pattern": np.array([[1e-3, -1e-3]]).T, "meas_pattern": np.array([[1, -1]])}
    cells = grid.cells_dict[pyvista.CellType.TETRA] + 1
    return {
        "fmdl": {"nodes": np.array(grid.points, float), "elems": cells, "electrode": items, "stimulation": stimulation}
    }


def test_an_eidors_model_obeys_ohms_law(tmp_path):
    """Its electrodes are two opposite faces of a cube, and its stimulation is the default protocol."""
    scipy.io.savemat(tmp_path / "m.mat", eidors_model([lambda x, y, z: x == 0, lambda x, y, z: x == 4]))
    data = eit3d.forward(eit3d.Phantom(background=0.5), tank=tmp_path / "m.mat", mesh_size=0.4)
    assert data.values[0, 0] == pytest.approx(1e-3 * (0.2 / (0.5 * 0.04) + 2 * 0.02 / 0.04), rel=1e-6)


def test_an_eidors_model_with_points_or_touching_electrodes(tmp_path):
    def middle(side):
        return lambda x, y, z: (x == side) & (y == 2) & (z == 2)

    scipy.io.savemat(path := tmp_path / "m.mat", eidors_model([middle(0), middle(4)]))
    tank = eit3d.load_tank(path)
    assert tank.electrodes[1].center == pytest.approx((0.2, 0.1, 0.1)) and tank.electrodes[1].radius
    scipy.io.savemat(path, eidors_model([lambda x, y, z: x == 0, lambda x, y, z: y == 0]))
    with pytest.raises(InputError, match="1 and 2 overlap or touch"):
        eit3d.load_tank(path)


@pytest.mark.slow
def test_a_mesh_that_eit3d_wrote_keeps_its_electrodes(tank_file, tmp_path):
    eit3d.write_mesh("homogeneous", tmp_path / "v.msh", tank=tank_file, mesh_size=0.4)
    (tmp_path / "t.toml").write_text('shape = "mesh"\nfile = "v.msh"\nunits = "m"')
    found, given = (eit3d.load_tank(each).electrodes for each in (tmp_path / "t.toml", tank_file))
    np.testing.assert_allclose([each.center for each in found], [each.center for each in given], atol=1e-3)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vessels")
    for name, binary in (("binary.stl", True), ("text.stl", False)):
        pyvista.Box((900, 1100, -100, 100, 0, 200), quads=False).save(folder / name, binary=binary)
    return folder, {each.name: each.read_bytes() for each in folder.iterdir()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is not Unicode")
@pytest.mark.parametrize("name", ["binary.stl", "text.stl"])
@settings(max_examples=TRIES)
@given(EDITS)
def test_damaged_files(originals, name, edits):
    folder, files = originals
    (folder / name).write_bytes(damaged(files[name], edits))
    (folder / "t.toml").write_text(TANK.format(name))
    try:
        assert len(eit3d.load_tank(folder / "t.toml").electrodes) == 4
    except InputError as error:
        assert "t.toml" in str(error)


def test_the_scalp_in_the_wrong_units(tmp_path):
    (tmp_path / "t.toml").write_text(TANK.format(outside("scalp/NNscalp.STL")).replace("mm", "m"))
    with pytest.raises(InputError, match="126 m across"):
        eit3d.load_tank(tmp_path / "t.toml")


def test_a_fine_wall_is_simplified_for_gmsh():
    sphere = pyvista.Sphere(radius=0.1, theta_resolution=100, phi_resolution=60)
    wall = Surface(sphere.points, sphere.regular_faces)
    plain = wall.simplified(3000)
    assert len(plain.triangles) <= 3000 and np.abs(np.linalg.norm(plain.points, axis=1) - 0.1).max() < 2e-4
    assert wall.simplified(20_000) is wall

"""Tagged volumes, cavities, and cells that are split along a surface."""

from itertools import permutations

import numpy as np
import pytest
import pyvista
from scipy.io import savemat
from support import FAST, ball, quietly, run_here

import eit3d
from eit3d.geometry.cutting import cut_along_shapes
from eit3d.geometry.regions import Regions

COUNT, SIDE = 6, 0.12


def cube():
    """Six tetrahedra in each of COUNT³ small cubes, and the place of each one's cube."""
    places = np.argwhere(np.ones((COUNT,) * 3))
    paths = [
        np.cumsum([np.zeros(3, int), *np.eye(3, dtype=int)[list(each)]], axis=0) for each in permutations(range(3))
    ]
    cells = np.ravel_multi_index((places[:, None, None] + paths).reshape(-1, 3).T, (COUNT + 1,) * 3).reshape(-1, 4)
    return np.argwhere(np.ones((COUNT + 1,) * 3)) * SIDE / COUNT, cells, np.repeat(places, 6, axis=0)


def eidors_model(hollow=False):
    """A third of it along x is bone, and its two ends are electrodes."""
    points, cells, places = cube()
    kept = ~(hollow & np.isin(places, (2, 3)).all(axis=1))
    cells, bone = cells[kept], places[kept, 0] < 2
    electrodes = np.array([(1 + np.flatnonzero(points[:, 0] == x), 1e-3) for x in (0, points.max())], object)
    lists = np.array([1.0 + np.flatnonzero(each) for each in (~bone, bone)], object)
    model = {"nodes": points, "elems": cells + 1, "mat_idx": lists, "mat_names": np.array(["soft", "Bone"], object)}
    return model | {"electrode": np.rec.fromarrays(electrodes.T, names="nodes,z_contact")}, bone


def ohms(tank, phantom, mesh_size=None):
    return float([1, -1] @ eit3d.ForwardModel(tank, mesh_size=mesh_size).resistance(phantom) @ [1, -1])


IN_SERIES = (SIDE / 3 / 0.02 + 2 * SIDE / 3 / 0.5 + 2e-3) / SIDE**2


@pytest.mark.parametrize("regions", ["bone = 0.02", '2 = "0.02"\n1 = 0.5', "BONE = { conductivity = 0.02 }"])
def test_layers_of_an_eidors_model_are_in_series(tmp_path, regions):
    savemat(tmp_path / "model.mat", {"fmdl": eidors_model()[0]})
    (tmp_path / "p.toml").write_text(f"background = 0.5\n[regions]\n{regions}")
    assert ohms(tmp_path / "model.mat", tmp_path / "p.toml") == pytest.approx(IN_SERIES, rel=1e-8)


def test_an_image_is_a_tank_and_its_phantom(tmp_path):
    model, bone = eidors_model()
    del model["mat_idx"], model["mat_names"]
    savemat(path := tmp_path / "img.mat", {"img": {"fwd_model": model, "elem_data": np.where(bone, 0.02, 0.5)}})
    assert ohms(path, path) == pytest.approx(IN_SERIES, rel=1e-8)


@pytest.mark.slow
def test_physical_volumes_of_a_gmsh_file_with_electrodes_of_ones_own(tmp_path):
    points, cells, places = cube()
    nodes = "".join(f"{k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(points, 1))
    tags = np.where(places[:, 0] < 2, 7, 3)
    rows = "".join(
        f"{k} 4 2 {t} 1 {a} {b} {c} {d}\n" for k, (t, (a, b, c, d)) in enumerate(zip(tags, cells + 1, strict=True), 1)
    )
    (tmp_path / "m.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n3 7 "bone"\n$EndPhysicalNames\n'
        f"$Nodes\n{len(points)}\n{nodes}$EndNodes\n$Elements\n{len(cells)}\n{rows}$EndElements\n"
    )
    rest = 'units = "cm"\ncontact_impedance = 0.01\n[[electrode]]\nradius = 2\n'
    (tmp_path / "box.toml").write_text(f'shape = "box"\nsize = [12, 12, 12]\n{rest}centers = [[-6, 0, 0], [6, 0, 0]]')
    rest = rest.replace('"cm"', '"m"').replace("= 2", "= 0.02")
    (tmp_path / "t.toml").write_text(
        f'shape = "mesh"\nfile = "m.msh"\n{rest}centers = [[0, 0.06, 0.06], [0.12, 0.06, 0.06]]'
    )
    tank = eit3d.load_tank(tmp_path / "t.toml")
    assert tank.regions.labels == ["3", "bone"] and tank.regions.volumes == pytest.approx(
        SIDE**3 * np.array([2, 1]) / 3
    )
    slab = eit3d.Phantom([eit3d.Inclusion(eit3d.Box((-6, 0, 0), (8, 20, 20)), 0.2)], 0.5, units="cm")
    own = ohms(tank, eit3d.Phantom(background=0.5, regions={"bone": 0.2}))
    assert own == pytest.approx(ohms(tmp_path / "box.toml", slab, 0.07), rel=0.01)


@pytest.mark.slow
def test_a_cavity_is_an_insulator_in_cells_and_in_triangles(tmp_path):
    savemat(tmp_path / "solid.mat", {"fmdl": eidors_model()[0]})
    savemat(tmp_path / "hollow.mat", {"fmdl": eidors_model(hollow=True)[0]})
    hollow, liquid = eit3d.load_tank(tmp_path / "hollow.mat"), eit3d.Phantom(background=0.5, units="m")
    block = eit3d.Phantom([eit3d.Inclusion(eit3d.Box((0.06,) * 3, (0.04,) * 3), 1e-6)], 0.5, units="m")
    empty = ohms(tmp_path / "solid.mat", liquid)
    walls = eit3d.Tank(hollow.vessel.without_regions(), hollow.electrodes, None, 1e-3)
    rises = [ohms(*each) / empty - 1 for each in ((hollow, liquid), (walls, liquid), (tmp_path / "solid.mat", block))]
    assert rises[0] > 0.05 and rises[1:] == pytest.approx([rises[0]] * 2, rel=0.08)
    assert hollow.vessel.level(np.array([[0.06] * 3, [0.02] * 3])) == pytest.approx([4 / 3, 2 / 3])
    shown = run_here("info", tmp_path / "hollow.mat").stdout
    assert "cavities" in shown and "Bone, 576 cm³" in shown
    legend = next(filter(None, (each.get_legend() for each in eit3d.plot(hollow).axes)))
    assert [each.get_text() for each in legend.get_texts()] == ["soft", "Bone"]


@pytest.mark.slow
def test_a_stored_result_keeps_the_regions_and_cavities_of_its_vessel(tmp_path):
    model, points = eidors_model(hollow=True)[0], cube()[0]
    central = np.sort(np.abs(points - SIDE / 2), axis=1)[:, 1] < 0.021
    faces = [central & np.isclose(points[:, axis], side) for axis in range(3) for side in (0, SIDE)]
    electrodes = np.array([(1 + np.flatnonzero(face), 1e-3) for face in faces], object)
    savemat(
        path := tmp_path / "m.mat",
        {"fmdl": model | {"electrode": np.rec.fromarrays(electrodes.T, names="nodes,z_contact")}},
    )
    before, after = (eit3d.Phantom(background=0.5, regions={"bone": value}) for value in (0.1, 0.15))
    data, reference = (eit3d.forward(each, tank=path) for each in (after, before))
    result = quietly(data, reference=reference, tank=path, baseline=before, method="linear", **FAST)
    eit3d.save_result(result, tmp_path / "out", plots=False)
    stored = eit3d.load_result(tmp_path / "out")
    assert stored.tank.regions.labels == ["soft", "Bone"] and stored.tank.vessel.has_cavities
    assert stored.sample([[0.01] * 3, [0.11] * 3], "baseline") == pytest.approx([0.1, 0.5], rel=0.02)


@pytest.mark.parametrize("centers", [[(0, 0, 0), (3, 0, 0)], [(0, 0, 0)] * 3])
def test_parts_that_are_no_cavities_are_refused(centers):
    spheres = pyvista.merge([pyvista.Sphere(radius=1 - 0.2 * k, center=each) for k, each in enumerate(centers)])
    with pytest.raises(eit3d.InputError, match="not one wall with cavities"):
        eit3d.Surface(spheres.points, spheres.regular_faces)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"bones": 1}, "did you mean 'Bone'"),
        ({"bone": 1, "2": 2}, "given twice"),
        ({"bone": -1}, "region bone: .*positive"),
    ],
)
def test_wrong_regions_are_refused(tmp_path, regions, message):
    savemat(tmp_path / "model.mat", {"fmdl": eidors_model()[0]})
    with pytest.raises(eit3d.InputError, match=message):
        eit3d.load_tank(tmp_path / "model.mat").fill(eit3d.Phantom(regions=regions))
    with pytest.raises(eit3d.InputError, match="no tagged volumes"):
        eit3d.load_tank("ball-32").fill(eit3d.Phantom(regions={"bone": 1}))


def test_split_cells_conform_and_hold_the_volumes_of_their_shapes():
    points, cells, places = cube()
    mesh = Regions.of(points, cells, 0 * places[:, 0], {}).mesh
    shapes = eit3d.Ball((0.05, 0.06, 0.06), 0.04), eit3d.Ellipsoid((0.055, 0.06, 0.06), (0.01, 0.02, 0.025))
    found, parents = cut_along_shapes(mesh, shapes, [0.02, 0.008])
    volumes = found.quadrature[1].reshape(len(found.cells), -1).sum(axis=1)
    outer, inner = (4 / 3 * np.pi * each.half_widths.prod() for each in shapes)
    assert np.bincount(found.regions, volumes)[1:] == pytest.approx([outer - inner, inner], rel=0.01)
    assert np.bincount(parents, volumes) == pytest.approx(np.full(len(cells), SIDE**3 / len(cells)))
    on_wall = np.isclose(np.abs(found.points[found.boundary_faces] - SIDE / 2), SIDE / 2).all(axis=1).any(axis=1)
    assert on_wall.all()  # A face that a neighbour had split otherwise would count as one of the wall.


@pytest.mark.slow
@pytest.mark.parametrize("value", [1e-3, 100])
def test_an_inclusion_in_a_meshed_vessel_is_as_in_a_simple_one(value):
    box = pyvista.Cube(x_length=0.1, y_length=0.1, z_length=0.1).triangulate()
    electrodes = [eit3d.Electrode((x, 0, 0), size=(0.06, 0.06)) for x in (-0.05, 0.05)]
    vessels = eit3d.Box((0, 0, 0), (0.1,) * 3), eit3d.Surface(box.points, box.regular_faces)
    phantoms = ball((0.005, 0.01, 0), 0.02, value, units="m"), eit3d.Phantom(units="m")
    simple, meshed = (np.diff([ohms(eit3d.Tank(each, electrodes), x) for x in phantoms]) for each in vessels)
    assert meshed == pytest.approx(simple, rel=0.015)

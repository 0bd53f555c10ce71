"""Vessels of any shape, and objects that reach their walls."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
from support import BALL_IN_RINGS, as_read, ball, off_by, outside

import eit3d
from eit3d import Box, Cylinder, Electrode, EllipticCylinder, Inclusion, Phantom, Surface, Tank

pytestmark = pytest.mark.slow

ORIGIN = (0, 0, 0)


def contrast_at(result, centimetres):
    return (result.mesh.interpolation(np.array(centimetres) / 100) @ result.conductivity) / result.summary["background"]


def resistance(phantom, tank, size=0.3):
    data = eit3d.forward(phantom, tank=tank, mesh_size=size)
    return np.subtract(*data.voltages[:, 0, 0]) / data.currents[0, 0]


PLATES = Tank(Box(ORIGIN, (0.2, 0.1, 0.08)), [Electrode((x, 0, 0), size=(0.1, 0.08)) for x in (-0.1, 0.1)], 0.5, 0.03)
CONTACTS = 2 * 0.03 / 0.008


@pytest.mark.parametrize(("across", "tolerance"), [(30, 1e-8), (10, 0.03)])
def test_a_slab_that_crosses_or_just_meets_the_walls(across, tolerance):
    """Between plates that span their walls, resistances add. Cells follow the first slab, and straddle the second."""
    slab = Phantom([Inclusion(Box((2, 0, 0), (5, across, 0.8 * across)), 0.25)], 0.5, units="cm")
    assert resistance(slab, PLATES) - CONTACTS == pytest.approx((0.15 / 0.5 + 0.05 / 0.25) / 0.008, rel=tolerance)


def test_a_conductivity_that_varies_up_to_the_walls():
    graded = Phantom(background=0.5, units="m", function=lambda points: 0.5 + 2 * points[:, 0])
    assert resistance(graded, PLATES) - CONTACTS == pytest.approx(np.log(0.7 / 0.3) / 2 / 0.008, rel=1e-4)
    in_radii = resistance(lambda points: 1 + 4 * PLATES.radius * points[:, 0], PLATES)
    assert in_radii == pytest.approx(resistance(graded, PLATES), rel=0.01)


def test_an_object_outside_the_tank_is_refused():
    with pytest.raises(eit3d.InputError, match="lies outside the tank"):
        eit3d.forward(ball((30, 0, 0), 2, units="cm"), tank=PLATES)


def test_an_elliptic_cylinder_that_is_round(tank_file):
    tank = eit3d.load_tank(tank_file)
    elliptic = replace(tank, vessel=EllipticCylinder(ORIGIN, (0.08, 0.08), 0.12))
    one, other = (eit3d.forward("homogeneous", tank=each, mesh_size=0.3).voltages for each in (tank, elliptic))
    assert np.linalg.norm(one - other) < 0.01 * np.linalg.norm(one)


def test_a_cylinder_given_as_a_mesh(rings, in_rings):
    """Far from the origin, and in the long triangles that a CAD program writes."""
    offset, tank = np.array([3.0, -2.0, 0.5]), eit3d.load_tank(rings)
    wall = (
        pyvista.Cylinder(center=offset, direction=(0, 0, 1), radius=0.1, height=0.16, resolution=128)
        .triangulate()
        .clean(tolerance=1e-6)
    )
    moved = [replace(each, center=each.center + offset) for each in tank.electrodes]
    meshed = replace(tank, vessel=Surface(wall.points, wall.regular_faces), electrodes=moved)
    phantoms = ball(BALL_IN_RINGS + 100 * offset, 2, 1.0, background=0.2, units="cm"), "homogeneous"
    whole = [eit3d.forward(each, tank=meshed) for each in phantoms]
    assert np.linalg.norm(whole[1].voltages - in_rings[1].voltages) < 0.01 * np.linalg.norm(in_rings[1].voltages)
    ours, theirs = as_read(whole, rings), as_read(in_rings, rings)
    assert np.linalg.norm(ours[0].values - theirs[0].values) < 0.01 * np.linalg.norm(theirs[0].values)
    (one,), (other,) = (
        eit3d.reconstruct(data, reference=reference, tank=vessel).summary["features"]
        for (data, reference), vessel in ((ours, meshed), (theirs, tank))
    )
    assert np.linalg.norm(one["position"] - offset - other["position"]) < 0.003
    assert one["contrast"] == pytest.approx(other["contrast"], rel=0.15)


def test_a_flat_tank_keeps_its_contrast_and_invents_no_height():
    angles = np.pi / 8 * np.arange(16)
    tank = Tank(
        Cylinder(ORIGIN, 0.1, 0.015),
        [Electrode((0.1 * np.cos(a), 0.1 * np.sin(a), 0), size=(0.025, 0.015)) for a in angles],
    )
    rods = [Inclusion(Cylinder((x, 0, 0), 3, 5), value) for x, value in ((-4.5, 0.5), (9, 2))]
    with pytest.warns(eit3d.Eit3dWarning, match="one plane"):
        result = eit3d.run(Phantom(rods, units="cm"), tank=tank, snr=1e4)
    low, high = contrast_at(result, [(-4.5, 0, 0), (9, 0, 0)])
    assert 0.35 < low < 0.62 and 1.6 < high < 2.7
    assert np.ptp(contrast_at(result, [(-4.5, 0, z) for z in (-0.75, 0, 0.75)])) < 0.01


@pytest.mark.parametrize(
    ("shape", "contrast", "at_wall", "axes"),
    [
        (eit3d.Ball((9.5, 2, 0), 4), 3, (9.7, 2, 0), "xyz"),
        (eit3d.Ball((-3, 2, -8), 5), 0.3, (-3, 2, -8), "z"),
        (Cylinder((4, 2, 0), 2.5, 30), 0.3, (4, 2, 8), "z"),
    ],
)
def test_objects_keep_their_contrast_at_a_wall_a_floor_and_a_lid(rings, shape, contrast, at_wall, axes):
    phantom = Phantom([Inclusion(shape, 0.2 * contrast)], 0.2, units="cm")
    result = eit3d.run(phantom, tank=rings, protocol="skip-4", snr=3e3)
    assert result.summary["open_axes"] == axes
    assert 0.45 < np.log(contrast_at(result, [at_wall])[0]) / np.log(contrast) < 1.6
    assert result.relative_l2_error < 0.8 * result.summary["errors"]["constant_l2_error"]


def test_a_thorax_from_eidors_files_alone():
    balls = [(-7.9, 5.9, 20.1), (6.8, -2.8, 13.1)]
    files = {name: outside(f"thorax/thorax_{each}.mat") for name, each in (("reference", "ref"), ("tank", "model"))}
    features = eit3d.reconstruct(outside("thorax/thorax_b.mat"), **files).summary["features"]
    assert len(features) == len(balls) and all(off_by(*each) < 1.5 for each in zip(features, balls, strict=True))


def test_the_empty_thorax_against_eidors():
    theirs = eit3d.load_data(outside("thorax/thorax_ref.mat")).values
    ours = eit3d.forward(Phantom(background=0.3), tank=outside("thorax/thorax_model.mat")).values
    assert np.linalg.norm(ours - theirs) < 0.06 * np.linalg.norm(theirs)


def test_an_object_on_an_electrode(rings):
    result = eit3d.run(ball((10, 0, 3), 2.5, 1.0, background=0.2, units="cm"), tank=rings, snr=1e4)
    (feature,) = result.summary["features"]
    assert feature["contrast"] > 1.5 and off_by(feature, (9, 0, 3)) < 2

import numpy as np
import pytest
from support import ROOT, ball, outside

import eit3d
from eit3d import Ball, Box, Cylinder, Electrode, InputError, Tank

SPHERE, CUBE, CAN = Ball((0, 0, 0), 1), Box((0, 0, 0), (2, 2, 2)), Cylinder((0, 0, 0), 1, 2)
FAR = Electrode((-1, 0, 0), 0.1)


@pytest.mark.parametrize(
    ("vessel", "electrode", "message"),
    [
        (SPHERE, Electrode((0.9, 0, 0), 0.1), "electrode 2 is off the surface"),
        (SPHERE, Electrode((1, 0, 0), 1.2), "electrode 2 is off the surface"),
        (CUBE, Electrode((1, 0, 0.9), size=(0.1, 0.4)), "edge of its wall"),
        (CAN, Electrode((1, 0, 0.9), 0.2), "edge of its wall"),
        (CAN, Electrode((0.9, 0, 1), 0.2), "edge of its wall"),
        (CUBE, Electrode((-1, 0.15, 0), 0.1), "electrodes 1 and 2 overlap"),
        (CUBE, Electrode((-1, 0, 0), size=(0.8, 0.05)), "electrodes 1 and 2 overlap"),
        (SPHERE, Electrode((-1, 0, 0), 0.5), "electrodes 1 and 2 overlap"),
    ],
)
def test_misplaced_electrodes_are_refused(vessel, electrode, message):
    with pytest.raises(InputError, match=message):
        Tank(vessel, [FAR, electrode])


def test_outlines_lie_on_the_wall(tank_file):
    for tank in map(eit3d.load_tank, (tank_file, "ball-32", "act5-box")):
        for index in range(len(tank.electrodes)):
            np.testing.assert_allclose(tank.vessel.level(tank.outline(index)), 1)


def test_a_phantom_takes_on_a_tanks_size_unless_it_has_units(tank_file):
    tank = eit3d.load_tank(tank_file)
    (scaled,) = tank.fill(ball((0.2, 0, 0), 0.3, 2)).inclusions
    assert (scaled.shape.radius, scaled.conductivity) == pytest.approx((0.03, 0.4))
    (sized,) = tank.fill(ball((2, 0, 0), 2.5, 2, units="cm")).inclusions
    assert (sized.shape.radius, sized.conductivity) == pytest.approx((0.025, 2))
    with pytest.raises(InputError, match="outside the tank"):
        tank.fill(ball((0, 0, 0.8), 0.15))


def test_act5_electrodes_are_where_the_data_says():
    table = np.loadtxt(outside("act5/electrodes.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose([each.center for each in eit3d.load_tank("act5-box").electrodes], table[:, 1:] / 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vessel", "z"),
    [
        ('shape = "elliptic-cylinder"\nradii = [17, 9]\nheight = 30', 2),
        ('shape = "ball"\nradius = 12', 5),
        (f'shape = "mesh"\nfile = "{ROOT / "meshes" / "chest.stl"}"', 14),
    ],
    ids=["ellipse", "ball", "chest"],
)
def test_a_belt_has_equal_arcs(tmp_path, vessel, z):
    def centers(spacing):
        ring = f'ring = 48, z = {z}, angle = 90, direction = "clockwise", radius = 0.3, spacing = "{spacing}"'
        (tmp_path / "belt.toml").write_text(f'{vessel}\nunits = "cm"\nelectrode = [{{ {ring} }}]')
        return np.array([each.center for each in eit3d.load_tank(tmp_path / "belt.toml").electrodes])

    even, by_angle = centers("even"), centers("angle")
    gaps = [np.linalg.norm(each - np.roll(each, 1, axis=0), axis=1) for each in (even, by_angle)]
    assert np.ptp(gaps[0]) < 0.02 * gaps[0].mean() and ("ball" in vessel or np.ptp(gaps[1]) > 0.2 * gaps[1].mean())
    assert even[0] == pytest.approx(by_angle[0]) and even[1, 0] > even[0, 0]
    with pytest.raises(eit3d.InputError, match="did you mean 'even'"):
        centers("evenly")


def test_a_belt_round_a_box(tmp_path):
    ring = 'ring = 6, z = [1, -1], radius = 0.3, spacing = "even"'
    (tmp_path / "box.toml").write_text(f'shape = "box"\nsize = [20, 10, 8]\nunits = "cm"\nelectrode = [{{ {ring} }}]')
    found = [100 * np.array(each.center) for each in eit3d.load_tank(tmp_path / "box.toml").electrodes]
    np.testing.assert_allclose(
        found, [(10, 0, 1), (5, 5, -1), (-5, 5, 1), (-10, 0, -1), (-5, -5, 1), (5, -5, -1)], atol=0.06
    )

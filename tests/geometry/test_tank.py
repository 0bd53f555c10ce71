import numpy as np
import pytest
from support import ball, outside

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

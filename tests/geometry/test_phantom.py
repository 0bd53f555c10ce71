import numpy as np
import pytest
from support import ball

import eit3d
from eit3d import Ball, Box, Bump, Cylinder, Ellipsoid, Inclusion, InputError, Phantom
from eit3d.geometry.shapes import separation

TILTED = ((1, 1, 0), (-1, 1, 0), (0, 0, 1))


def test_heart_lungs_is_table_1():
    s, c = np.sin(5 * np.pi / 12), np.cos(5 * np.pi / 12)
    heart, left, right = eit3d.load_phantom("heart-lungs").inclusions
    assert (heart.shape, heart.conductivity) == (Ball((-0.09, -0.55, 0), 0.273), 2)
    assert (left.shape.radii, right.shape.radii) == ((0.468, 0.234, 0.234), (0.546, 0.273, 0.273))
    assert left.conductivity == right.conductivity == 0.5
    np.testing.assert_allclose(
        [left.shape.center, right.shape.center], [[-0.55 * s, 0.55 * c, 0], [0.45 * s, 0.45 * c, 0]]
    )
    np.testing.assert_allclose([left.shape.axes[0], right.shape.axes[0]], [[c, s, 0], [c, -s, 0]])


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (Ellipsoid((0.1, 0, 0), (0.6, 0.3, 0.2), TILTED), 4 / 3 * np.pi * 0.036),
        (Box((0, 0.1, 0), (0.8, 0.5, 0.4), TILTED), 0.16),
        (Cylinder((0, 0, 0.1), 0.3, 0.8, (1, 2, 3)), np.pi * 0.072),
    ],
)
def test_shapes_have_their_volume_and_outline(shape, volume):
    points = np.random.default_rng(0).uniform(-1, 1, (400_000, 3))
    assert 8 * np.mean(shape.level(points) < 1) == pytest.approx(volume, rel=0.04)
    np.testing.assert_allclose(shape.level(shape.outline()), 1)


def test_the_later_inclusion_wins():
    first, second = Inclusion(Ball((0, 0, 0), 0.5), 2), Inclusion(Ball((0.4, 0, 0), 0.3), 3)
    points = np.array([[0, 0, 0], [0.3, 0, 0], [0.6, 0, 0], [0.9, 0, 0]])
    assert Phantom([first, second], 0.5).conductivity(points).tolist() == [2, 3, 3, 0.5]
    assert Phantom([second, first]).conductivity(points).tolist() == [2, 2, 3, 1]


def test_a_bump_blends_the_root():
    values = Phantom([Inclusion(Bump((0, 0, 0), 0.8), 4)]).conductivity(np.outer([0, 0.4, 0.8], [0, 1, 0]))
    np.testing.assert_allclose(values, [4, (1 + 0.75**4) ** 2, 1])


def test_containment_follows_the_true_shape():
    flat = {"center": (0.7, 0, 0), "radii": (0.2, 0.45, 0.45)}
    assert Phantom([Inclusion(Ellipsoid(**flat), 2)]).inclusions
    with pytest.raises(InputError, match="leaves the unit ball"):
        Phantom([Inclusion(Ellipsoid(**flat, axes=((0, 1, 0), (1, 0, 0), (0, 0, 1))), 2)])
    with pytest.raises(InputError, match="leaves the unit ball"):
        Phantom([Inclusion(Box((0, 0, 0), (1.2, 1.2, 1.2)), 2)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ball(conductivity=0), "conductivity must be positive"),
        (lambda: ball(conductivity=np.nan), "conductivity must be finite"),
        (lambda: ball(radius=-1), "radius must be positive"),
        (lambda: ball(center=(0, 0)), "center must be 3 numbers"),
        (lambda: ball(units="inch"), "unknown units"),
        (lambda: Ellipsoid((0, 0, 0), (1, 1, 1), ((1, 0, 0), (1, 1, 0), (0, 0, 1))), "rows 1 and 2 meet at 45"),
        (lambda: Phantom(function=lambda x: 2 + x[:, 0]), "must equal the background"),
        (lambda: Phantom(function=lambda x: x[:, 0]), "must be positive"),
    ],
)
def test_bad_records_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_separation_of_two_balls():
    assert separation(Ball((0, 0, 0), 0.1), Ball((0.6, 0, 0), 0.3)) == pytest.approx(1.5)


def test_the_random_family_is_seeded_and_varied():
    assert eit3d.load_phantom("random-7") == eit3d.random_phantom(7) != eit3d.random_phantom(8)
    inclusions = [each for seed in range(30) for each in eit3d.random_phantom(seed).inclusions]
    values = [each.conductivity for each in inclusions]
    reaches = [np.linalg.norm(each.shape.outline(), axis=1).max() for each in inclusions]
    assert 0.2 <= min(values) < 0.25 and 3.5 < max(values) <= 4
    assert min(reaches) < 0.5 and 0.85 < max(reaches) <= 0.9


def test_the_wide_family_has_the_same_shapes_at_any_contrast():
    pairs = [[eit3d.load_phantom(f"random-{kind}{seed}").inclusions for kind in ("", "wide-")] for seed in range(30)]
    assert all([each.shape for each in narrow] == [each.shape for each in wide] for narrow, wide in pairs)
    values = [each.conductivity for _, wide in pairs for each in wide]
    assert 1e-3 <= min(values) < 3e-3 and 300 < max(values) <= 1e3

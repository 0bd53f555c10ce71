"""The derivatives by a tank's geometry and contacts, against solves on other meshes."""

from dataclasses import replace

import numpy as np
import pytest

import eit3d
from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.patterns import Patterns
from eit3d.electrodes.tank_errors import PerturbedTank
from eit3d.fem.forward import tank_model
from eit3d.geometry.deformation import Deformations

CONTACT = 8e-3


@pytest.fixture(scope="module")
def tank(rings):
    """Of background 1, with the contact at which the derivatives are taken."""
    plain = eit3d.load_tank(rings)
    return replace(plain, background=1.0, contact_impedance=CONTACT * plain.radius)


@pytest.fixture(scope="module")
def empty(tank, comm):
    return EmptyTank(tank_model(tank, comm), CONTACT)


def read(tank, matrix):
    scheme = eit3d.ForwardModel(tank, "adjacent").protocol
    return Patterns.of(scheme.drive, scheme.sense).read(matrix)


def fall(tank, other, conductivity=None, **options):
    before, after = eit3d.ForwardModel(tank).resistance(), eit3d.ForwardModel(other, **options).resistance(conductivity)
    return read(tank, tank.radius * (before - after))


def missed(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.slow
def test_electrodes_that_slide_by_2_mm(tank, empty):
    wrong = PerturbedTank.drawn(tank, 1, "electrodes=0.002", 0)
    shifts = np.array(wrong.to_table()["electrode_shifts"]) / tank.radius
    places, wanted = np.einsum("lka,la->lk", empty.derivatives.directions, shifts), fall(tank, wrong.tank)
    first_order = read(tank, np.tensordot(places, empty.derivatives.places, 2))
    assert missed(read(tank, empty.derivatives.fall(empty.resistance, places.ravel(), None)), wanted) < 0.04
    assert 0.06 < missed(first_order, wanted) < 0.25


def test_an_oval_vessel(tank, empty):
    """The modes of the first degree span all strains, up to a conformal field."""
    wanted = fall(tank, tank, strain=np.diag([0.01, -0.01, 0]))
    columns = np.transpose([read(tank, each) for each in empty.derivatives.shapes[:5]])
    amounts = np.linalg.lstsq(columns, wanted)[0]
    assert missed(columns @ amounts, wanted) < 0.03
    moves = empty.derivatives.moves(None, np.pad(amounts, (0, len(empty.derivatives.shapes) - 5)))
    assert missed(moves[:, :2], empty.derivatives.centers[:, :2] * [0.01, -0.01]) < 0.05


def test_a_gradient(tank, empty):
    phantom = eit3d.Phantom(units="m", function=lambda points: np.exp(0.02 * points[:, 0] / tank.radius))
    changes = [fall(tank, tank, each) for each in (phantom.function, lambda points: 1 / phantom.function(points))]
    assert missed(0.02 * read(tank, empty.derivatives.slopes[0]), (changes[0] - changes[1]) / 2) < 0.02


def test_the_contact_of_one_electrode(tank, empty):
    first = replace(tank.electrodes[0], contact_impedance=tank.contact_impedance / 1.02)
    other = replace(tank, electrodes=(first, *tank.electrodes[1:]))
    assert missed(np.log(1.02) * read(tank, empty.derivatives.contacts[0]), fall(tank, other)) < 0.02


def test_a_contact_adds_its_impedance_over_the_area(tank):
    first = replace(tank.electrodes[0], contact_impedance=tank.contact_impedance + 1)
    before, after = (
        eit3d.ForwardModel(replace(tank, electrodes=(each, *tank.electrodes[1:])))
        for each in (tank.electrodes[0], first)
    )
    added = (after.resistance() - before.resistance())[:2, :2]
    assert [1, -1] @ added @ [1, -1] == pytest.approx(1 / (np.pi * first.radius**2), rel=0.01)


@pytest.mark.slow
def test_modes_are_orthogonal_on_the_wall_and_have_their_gradients():
    wall = np.random.default_rng(0).normal(size=(2000, 3))
    wall *= [0.9, 0.7, 0.5] / np.linalg.norm(wall, axis=1, keepdims=True)
    modes = Deformations.of(wall, np.ones(3, bool))
    moves = modes.displacements(wall).reshape(len(modes.coefficients), -1)
    gram = moves @ moves.T / len(wall)
    assert np.abs(gram - np.diag(np.diag(gram))).max() < 1e-6 and np.diag(gram)[:5] == pytest.approx(1)
    point = np.array([[0.3, -0.2, 0.1]])
    slopes = (modes.displacements(point + 1e-6 * np.eye(3)) - modes.displacements(point)).mT / 1e-6
    assert np.einsum("b,nbij->nij", modes.basis(point)[0], modes.gradients) == pytest.approx(slopes, abs=1e-4)

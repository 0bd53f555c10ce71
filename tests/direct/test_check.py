"""The models on a fixed mesh, and the check of an image against its data."""

from dataclasses import replace

import numpy as np
import pytest
from support import FAST, as_read, ball, concentric_eigenvalues, problem_of, quietly

import eit3d
from eit3d import Bump, Inclusion, Phantom
from eit3d.direct.check import Agreement, Check
from eit3d.direct.images import Setup
from eit3d.direct.problem import BallData, forward_model
from eit3d.direct.stages import run_stages
from eit3d.settings import ReconstructionSettings

BUMP = Phantom([Inclusion(Bump((0.15, -0.1, 0), 0.55), 3)])


@pytest.fixture(scope="module", params=["ball", "matrix", "readings"])
def problem(request, tank_file, rings, comm):
    if request.param == "ball":
        return problem_of(eit3d.forward(BUMP, degree=4, order=2), comm)
    tank = tank_file if request.param == "matrix" else rings
    both = [eit3d.forward(each, tank=tank, mesh_size=0.25) for each in (BUMP, Phantom())]
    data, reference = both if request.param == "matrix" else as_read(both, tank, snr=1e6)
    return problem_of(data, comm, reference, tank)


@pytest.mark.slow
def test_the_truth_explains_its_data_and_its_opposite_does_not(problem, comm):
    check = Check.of(problem, comm)
    right, halved, opposite, faint = (
        check(lambda points, power=power: BUMP.conductivity(points) ** power) for power in (1, 0.5, -1, 1e-3)
    )
    assert right.misfit < 0.08 and right.warnings == []
    assert halved.misfit == pytest.approx(0.5, abs=0.06)
    assert 1.7 < opposite.misfit < 2.2 and "explains the data badly" in opposite.warnings[0]
    assert faint.misfit == pytest.approx(0.999, abs=3e-4)


@pytest.mark.slow
def test_edges_are_chosen_only_where_they_fit_clearly_better(problem, comm):
    check, right = Check.of(problem, comm), BUMP.conductivity
    too_wide = ball((0.15, -0.1, 0), 0.55, 1.33).conductivity  # It has about the same moment.
    assert check.allows_edges(right, too_wide, 12) and not check.allows_edges(too_wide, right, 12)


def test_the_model_of_the_ball_agrees_with_closed_forms(small, comm):
    model = forward_model(problem_of(eit3d.BoundaryData(small.dtn_difference[:16, :16]), comm), 1, 3, comm)
    tripled = model.predict(lambda points: np.full(len(points), 3.0))
    np.testing.assert_allclose(tripled, 2 * np.diag(np.repeat(np.arange(4), 2 * np.arange(4) + 1)), atol=2e-3)
    ratios = np.diag(model.predict(ball((0, 0, 0), 0.6).conductivity))[1:] / concentric_eigenvalues(3, 0.6, 2)[1:]
    assert 1 < ratios.min() < ratios.max() < 1.06  # Cells that straddle the jump can only overstate an energy.


def test_noise_is_no_reason_to_warn(comm):
    noisy = eit3d.add_noise(eit3d.BoundaryData(np.zeros((49, 49))), 1e-2)
    misfits = problem_of(noisy, comm).data.misfits(6)
    # The truth leaves all of the noise, and a change that is only a tenth of it leaves nine tenths.
    found = Agreement.of(misfits, 0.1 * (noisy.dtn_difference + noisy.dtn_difference.T) / 2)
    assert found.misfit == pytest.approx(0.9) and found.warnings == []
    assert Agreement.of(misfits, -3 * (noisy.dtn_difference + noisy.dtn_difference.T) / 2).warnings


def test_a_wrong_picture_comes_with_a_warning():
    """Without its mending, the method shows a metal as an insulator."""
    data = eit3d.forward(ball((0.1, -0.15, 0.2), 0.28, 100), solver="bem", degree=18)
    with pytest.warns(eit3d.Eit3dWarning) as caught:
        result = eit3d.reconstruct(data, dering=False, truncation=17, directions=1, **FAST)
    assert result.data_misfit > 1 and any("explains the data badly" in str(each.message) for each in caught)


@pytest.mark.slow
def test_an_automatic_image_never_fits_worse_than_the_blank_one(small, comm):
    """The image is made of one matrix, and checked against its negative."""

    class Opposed(BallData):
        def misfits(self, *arguments):
            return tuple(replace(each, measured=-each.measured) for each in super().misfits(*arguments))

    problem = problem_of(eit3d.add_noise(small, 1e-2), comm)
    opposed = replace(problem, data=Opposed(**vars(problem.data)))
    direct = run_stages(Setup(opposed, ReconstructionSettings(**FAST), None, comm))
    assert (direct.image.conductivity == 1).all() and direct.agreement.misfit == 1
    (doubt,) = direct.doubts + direct.fit_warnings
    assert "no image explains the data better" in doubt


@pytest.mark.slow
def test_a_plastic_rod_has_no_ghost(tank_file):
    rod = Phantom([Inclusion(eit3d.Cylinder((3, -2, 0), 1.5, 11.9), 2e-5)], 0.2, units="cm")
    data, empty = (eit3d.forward(each, tank=tank_file) for each in (rod, "homogeneous"))
    result = quietly(data, reference=empty, tank=tank_file, truth=rod)
    (feature,) = result.summary["features"]
    assert feature["contrast"] < 0.5 and result.data_misfit < 0.6
    assert result.relative_l2_error < 0.9 * result.summary["errors"]["constant_l2_error"]


@pytest.mark.slow
def test_an_image_does_not_ring_at_the_wall(monkeypatch):
    """High degrees see the wall as hundreds of small electrodes do."""
    monkeypatch.setattr(Check, "DEGREE", Check.FINE_DEGREE)
    data = eit3d.add_noise(eit3d.forward(ball((0.1, 0, 0.1), 0.2), solver="bem", degree=8), 1e-5)
    result = eit3d.reconstruct(data, **FAST)
    assert result.truncation_radius > 8 and result.data_misfit < 0.5
    assert np.linalg.norm(result.points[result.conductivity > 1.5].mean(axis=0) - [0.1, 0, 0.1]) < 0.05

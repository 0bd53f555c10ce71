"""The automatic radius, on bare matrices that say nothing of their noise."""

import numpy as np
import pytest
from support import FAST, ball

import eit3d
from eit3d.cgo.choice import Choice
from eit3d.cgo.denoising import estimate_noise, shrink


def noisy(data, level, **options):
    return eit3d.add_noise(data, level, **{"seed": 0} | options).dtn_difference


@pytest.mark.slow
@pytest.mark.parametrize(("model", "seen"), [("white", 1), ("pattern", 0.5**0.5), ("relative", 0.5)])
def test_the_noise_level_is_found(heart_lungs, model, seen):
    """Pattern noise has its norm in a few rows, and relative noise on the point cloud's symmetric diagonal."""
    estimate = estimate_noise(noisy(heart_lungs, 1e-4, noise_model=model), None)
    assert estimate.level == pytest.approx(seen * 1e-4, rel=0.25)


@pytest.mark.slow
def test_symmetric_noise_is_found_at_high_degrees(heart_lungs):
    matrix = noisy(heart_lungs, 1e-2)
    estimate = estimate_noise((matrix + matrix.T) / 2, None)
    assert estimate.source == "the highest degrees" and estimate.level == pytest.approx(1e-2, rel=0.4)
    assert estimate_noise(heart_lungs.dtn_difference, None).level < 1e-14


@pytest.mark.slow
def test_shrinking_brings_the_data_closer(heart_lungs):
    matrix, exact = noisy(heart_lungs, 1e-2), heart_lungs.dtn_difference
    shrunk, _ = shrink(matrix, estimate_noise(matrix, None).variances[0])
    assert np.linalg.norm(shrunk - exact) < 0.4 * np.linalg.norm(matrix - exact)


@pytest.mark.slow
def test_heart_lungs_beats_the_papers_best(heart_lungs):
    required = {1e-2: 0.150, 1e-3: 0.120, 1e-4: 0.103, 1e-6: 0.096}
    errors = [eit3d.reconstruct(noisy(heart_lungs, level), truth="heart-lungs").relative_l2_error for level in required]
    assert (np.array(errors) < list(required.values())).all()
    assert errors == sorted(errors, reverse=True)


@pytest.mark.slow
def test_a_weak_inclusion_is_no_worse_than_the_constant():
    """Only degree 1 survives the noise here, and what was lost with the others must stop M."""
    matrix = noisy(eit3d.forward("random-0", solver="bem", degree=10), 1e-2)
    errors = eit3d.reconstruct(matrix, truth="random-0", **FAST).summary["errors"]
    assert errors["relative_l2_error"] <= errors["constant_l2_error"]


@pytest.mark.slow
def test_missing_degrees_limit_the_radius_where_no_direction_differs():
    result = eit3d.reconstruct(
        eit3d.forward(ball((0, 0, 0), 0.7), solver="bem", degree=6), truth=ball((0, 0, 0), 0.7), **FAST
    )
    assert "missing degrees" in result.summary["truncation_reason"]
    assert result.relative_l2_error < 0.6 * result.summary["errors"]["constant_l2_error"]


@pytest.mark.parametrize("model", ["white", "relative", "pattern"])
@pytest.mark.parametrize("level", [0, 1e-3])
def test_no_signal_gives_the_background(model, level):
    matrix = noisy(np.zeros((169, 169)), level, noise_model=model)
    with pytest.warns(eit3d.Eit3dWarning, match="no signal"):
        result = eit3d.reconstruct(eit3d.BoundaryData(matrix, background=0.3), **FAST)
    assert (result.conductivity == 0.3).all() and result.truncation_radius == 0


@pytest.mark.slow
def test_a_stated_level_is_used(small):
    matrix = noisy(small, 1e-4)
    estimated, stated = (eit3d.reconstruct(matrix, noise_level=level, **FAST) for level in (None, 1e-2))
    assert stated.summary["noise_level"] == 1e-2 and stated.truncation_radius < estimated.truncation_radius - 2
    with pytest.warns(eit3d.Eit3dWarning, match="looks noisier"):
        eit3d.reconstruct(matrix, noise_level=1e-7, truncation=5, **FAST)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"truncation": 13}, {"preset": "paper", "truncation": 11}])
def test_too_large_a_radius_is_reported(small, options):
    with pytest.warns(eit3d.Eit3dWarning, match="too large for the data|explains the data badly"):
        result = eit3d.reconstruct(noisy(small, 1e-2), **options, **FAST)
    assert "too large" in result.warnings[0] and np.isfinite(result.conductivity).all() and result.data_misfit > 1


@pytest.mark.slow
def test_auto_backs_away_from_an_unsound_last_step(small, monkeypatch):
    monkeypatch.setattr("eit3d.cgo.rules.auto.choose_radius", lambda *_: Choice(13.0, "it was forced"))
    result = eit3d.reconstruct(noisy(small, 1e-2), zeta="fixed", directions=1, **FAST)
    assert result.truncation_radius < 11 and result.summary["lowest_eigenvalue"] > 1
    assert "with a larger M" in result.summary["truncation_reason"]

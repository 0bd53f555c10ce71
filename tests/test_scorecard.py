"""The scorecard's measures against closed forms, and its comparison of two runs."""

import sys
from pathlib import Path

import numpy as np
import pytest

from eit3d import Ball, Inclusion, Phantom

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "scripts"))

import scorecard
import scorecard_shapes
from scorecard_cases import Case, all_cases
from scorecard_measures import Feature, Image, score, truth_of

BOX = np.outer([-1, 1], np.ones(3))
CENTER, RADIUS = np.array([0.2, 0, 0.1]), 0.4


def ball(center, value):
    return Phantom([Inclusion(Ball(tuple(center), RADIUS), value)])


def image_of(phantom, features=None):
    """The phantom in the unit ball, in a background of 3."""

    def admittivity(points):
        return np.where(np.linalg.norm(points, axis=1) < 1, 3 * phantom.admittivity(points), np.nan)

    return Image(admittivity, 3, BOX, features)


def test_an_image_with_half_of_the_log_contrast():
    measures = score(image_of(ball(CENTER, 2)), truth_of(ball(CENTER, 4)))
    assert measures["log_error"] == pytest.approx(0.5)
    assert measures["rms"] == pytest.approx(np.log(2) * RADIUS**1.5, rel=0.01)
    assert measures["contrast"] == pytest.approx([2]) and measures["place"][0] < 0.005
    assert "false" not in measures and "missed" not in measures


def test_a_shifted_ball():
    shift = 0.2
    overlap = (4 * RADIUS + shift) * (2 * RADIUS - shift) ** 2 / (16 * RADIUS**3)
    measures = score(image_of(ball(CENTER + np.array([0, shift, 0]), 0.5)), truth_of(ball(CENTER, 0.5)))
    assert measures["log_error"] == pytest.approx(np.sqrt(2 * (1 - overlap)), rel=0.01)
    assert measures["place"] == pytest.approx([shift], abs=0.005)


def test_a_blank_image_and_an_empty_truth():
    blank = score(image_of(Phantom(), []), truth_of(ball(CENTER, 2 + 1j)))
    assert blank["log_error"] == pytest.approx(1) and blank["place"] == [None, None] and blank["missed"] == 2
    assert "log_error" not in score(image_of(ball(CENTER, 2)), truth_of(Phantom()))


@pytest.mark.parametrize(
    ("features", "false", "missed"),
    [
        ([Feature(CENTER, 0.5, 9)], 0, 0),
        ([Feature([0.2, 0, np.nan], 0.5, 9)], 0, 0),
        ([Feature(CENTER, 0.5, 9), Feature(CENTER + 0.1, 0.5, 9)], 1, 0),
        ([Feature(CENTER, -0.5, 9)], 1, 1),
        ([Feature([-0.7, 0, 0], 0.5, 9)], 1, 1),
    ],
)
def test_false_and_missed_features(features, false, missed):
    measures = score(image_of(Phantom(), features), truth_of(ball(CENTER, 2)))
    assert (measures["false"], measures["missed"]) == (false, missed)


def test_the_comparison_names_a_changed_case(tmp_path):
    measures = {"log_error": 1 / 3, "rms": 0.1, "place": [1 / 7, None], "false": 0, "missed": 1, "seconds": 1.0}
    scorecard.write_run({"a": measures, "b": measures}, tmp_path / "run.json")
    stored = scorecard.read_run(tmp_path / "run.json")

    def compared(**changes):
        return "\n".join(scorecard.comparison({"a": measures, "b": measures | changes}, stored))

    assert "the same to round-off" in compared(seconds=5.0)
    assert "b: 1.0e-05 in place" in compared(place=[1.00001 / 7, None])
    assert "b: inf in place" in compared(place=[1 / 7, 0.2])
    worse = compared(log_error=4 / 3, false=2)
    assert "geometric mean 2.0000, worst 4.0000 in b" in worse and "b: 0 -> 2" in worse and "  a:" not in worse


def test_a_case_that_raises_or_lacks_its_data_is_a_row(tmp_path):
    cases = Case("a/b/c", lambda: 1 / 0), Case("a/b/d", dict, needs=tmp_path / "absent")
    _, failed, skipped = scorecard.table({case.name: scorecard.run_case(case) for case in cases}, {})
    assert "failed: ZeroDivisionError" in failed and "EIT3D_TEST_DATA" in skipped


def test_the_stored_run_has_every_case_once():
    stored = scorecard.read_run(Path(scorecard.__file__).with_suffix(".json"))
    assert sorted(case.name for case in all_cases(0, 6) + scorecard_shapes.all_cases(0, 6)) == sorted(stored)

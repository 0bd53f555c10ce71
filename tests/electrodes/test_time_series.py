import numpy as np
import pytest

from eit3d.electrodes.preparation import Findings
from eit3d.electrodes.time_series import elapsed

NUMBERS = np.arange(400)


@pytest.mark.parametrize(("dial", "start"), [(60, 0), (3600, 0), (43200, 3600), (86400, 0), (np.inf, 1.7e9)])
def test_a_clock_may_start_anew(dial, start):
    clock = start + (NUMBERS / 2 + (min(dial, 1e5) - 20)) % dial
    assert elapsed(clock, None, NUMBERS, findings := Findings()) == pytest.approx(NUMBERS / 2)
    assert findings == Findings()


def test_a_pause_over_midnight():
    assert elapsed(np.array([86000, 86001, 600.0]), None, NUMBERS[:3], Findings()).tolist() == [0, 1, 1000]


@pytest.mark.parametrize("clock", [[0, 1, 1, 2], [5, 6, 0, 1], [0, 0, 0, 0]])
def test_times_that_do_not_rise_give_way(clock):
    assert elapsed(np.array(clock, float), None, NUMBERS[:4], findings := Findings()) is None
    assert "go by their numbers" in findings.warnings[0]


def test_a_given_rate_comes_before_a_recordings_own_times():
    assert elapsed(np.array([3.0, 4]), 50, NUMBERS[:2], findings := Findings()).tolist() == [0, 0.02]
    assert "--frame-rate takes the place" in findings.notes[0]

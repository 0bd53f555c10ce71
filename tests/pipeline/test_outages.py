"""Faults that come and go within a series."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import FAST, as_read, outside, run_here

import eit3d
from eit3d.electrodes.outages import BATCH

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")]

COUNT = BATCH + 32
FRAMES = np.arange(1, COUNT + 1)


@pytest.fixture(scope="module")
def swelling(in_rings, rings):
    """A ball that swells and shrinks, and the empty tank."""
    full, empty = as_read(in_rings, rings, snr=1e9)
    values = empty.values + (full.values - empty.values) * (0.75 + 0.25 * np.sin(FRAMES / 9))
    return [eit3d.add_noise(each, snr=1e4) for each in (replace(empty, values=values), empty)]


@pytest.fixture(scope="module")
def imaged(rings, tmp_path_factory):
    def run(data, **options):
        options = {"tank": rings, "method": "linear", "plots": False} | FAST | options
        return eit3d.series(data, tmp_path_factory.mktemp("series"), **options)

    return run


@pytest.fixture(scope="module")
def unspoilt(swelling, imaged):
    return imaged(swelling[0], reference=swelling[1])


def spoilt(data, rows, frames, fault=np.zeros_like):
    values, block = data.values.copy(), np.ix_(rows, frames)
    values[block] = fault(values[block])
    return replace(data, values=values)


def using(data, electrode):
    return (data.drive[:, electrode - 1] != 0) | (data.sense[:, electrode - 1] != 0)


def strongest(series):
    """For each frame x, y and the log-contrast, or NaN."""
    found, first = np.full((series.summary["frames"], 3), np.nan), series.features["feature"] == 1
    columns = series.features["x"], series.features["y"], np.log(series.features["contrast"])
    found[series.features["frame"][first] - 1] = np.column_stack(columns)[first]
    return found


def check_against(series, unspoilt, sound):
    own, other = strongest(series), strongest(unspoilt)
    assert series.features["frame"].tolist() == unspoilt.features["frame"].tolist()
    assert np.abs(own - other)[:, :2].max() < 0.01 and own[sound, 2] == pytest.approx(other[sound, 2], rel=0.05)


def garbage(values):
    return np.random.default_rng(0).normal(size=values.shape) * np.abs(values).max()


@pytest.mark.parametrize(
    ("frames", "fault", "words"),
    [
        (FRAMES > 3, np.zeros_like, f"in frames 4 to {COUNT} the data has a channel that is dead"),
        (FRAMES < 140, garbage, "in frames 1 to 139 the data has a channel that reads nonsense"),
        (abs(FRAMES - 125) < 11, lambda values: 0 * values + values[:, :1], "in frames 116 to 135 the data has"),
    ],
    ids=["dies", "comes back", "freezes"],
)
def test_an_electrode(swelling, imaged, unspoilt, frames, fault, words):
    series = imaged(spoilt(swelling[0], using(swelling[0], 6), frames, fault), reference=swelling[1])
    (warning,) = series.summary["warnings"]
    assert words in warning and "at electrode 6;" in warning and unspoilt.summary["warnings"] == []
    check_against(series, unspoilt, ~frames)


def test_several_faults_at_once(swelling, imaged, unspoilt):
    data, empty = swelling
    pair = (data.sense[:, 20] != 0) & (data.sense[:, 21] != 0)
    data = spoilt(data, pair, FRAMES > 70, lambda values: values / 2)
    data = spoilt(data, using(data, 11), FRAMES <= 70)
    data = spoilt(data, np.abs(empty.values[:, 0]).argmax(keepdims=True), FRAMES == 90, lambda values: 100 * values)
    repeats = eit3d.add_noise(replace(empty, values=np.tile(empty.values, 6), noise_level=None), snr=1e4)
    series = imaged(data, reference=spoilt(repeats, using(data, 27), np.arange(6) > 2))
    expected = "frames 1 to 70 the data", f"frames 71 to {COUNT} the data", "frame 90 the data", "4 to 6 the reference"
    assert [words in each for words, each in zip(expected, series.summary["warnings"], strict=True)] == [True] * 4
    assert "the pair of electrodes 21 and 22" in series.summary["warnings"][1]
    check_against(series, unspoilt, FRAMES < 0)


def test_the_mean_as_the_reference_loses_no_channel(swelling, imaged):
    """The ball is largest while electrode 16 beside it is dead, so that one's own mean would be too small."""
    data = replace(swelling[0], values=swelling[0].values[:, :56])
    dead, place = np.arange(56) < 28, [(0.07, -0.03, -0.03), (0.04, -0.02, 0.01)]
    whole, series = (np.log(imaged(each).sample(place) / 0.2) for each in (data, spoilt(data, using(data, 16), dead)))
    assert np.abs(series - whole)[~dead].max() < 0.06 * np.abs(whole).max()


def test_lost_frames_are_gaps(swelling, imaged, unspoilt):
    lost = np.isin(FRAMES, [1, 41, 42, 43])
    series = imaged(spoilt(swelling[0], np.arange(len(swelling[0].values)), lost), reference=swelling[1])
    assert (
        series.summary["doubtful_frames"] == [1, 41, 42, 43]
        and "frames 1 and 41 to 43" in series.summary["warnings"][0]
    )
    assert np.array_equal(np.isnan(series.curve["mean_change"]), lost)
    assert np.array_equal(np.isnan(series.sample([0, 0, 0])), lost)
    assert np.array_equal(np.isnan(strongest(series)[:, 0]), lost)
    assert strongest(series)[~lost] == pytest.approx(strongest(unspoilt)[~lost], rel=0.01)
    assert series.summary["conductivity_range"] == pytest.approx(unspoilt.summary["conductivity_range"], rel=0.01)


def test_a_drift_of_the_gain_is_noted(swelling, imaged, unspoilt):
    series = imaged(replace(swelling[0], values=swelling[0].values * (1 - 0.025 * FRAMES / COUNT)))
    (percent,) = re.findall(r"share a fall of ([\d.]+)%", str(series.summary["notes"]))
    assert float(percent) == pytest.approx(2.5 * 4 / 5, rel=0.1) and "share a" not in str(unspoilt.summary["notes"])


def test_a_pair_that_dies_and_lost_frames_in_a_real_tank(imaged):
    path = outside("iirc/iirc_data_2006.mat")
    data, empty = (eit3d.load_data(path, voltage_key=key) for key in ("v_rotate", "v_reference"))
    options = {"tank": outside("iirc/tank.toml"), "protocol": "adjacent", "reference": empty, "method": "full"}
    whole, frames = imaged(data, **options), np.arange(1, 101)
    data = spoilt(spoilt(data, np.arange(256) % 16 == 5, frames > 70), np.arange(256), abs(frames - 42) < 2)
    series, kept = imaged(data, **options), abs(frames - 42) > 1
    assert "frames 71 to 100" in str(series.summary["warnings"]) and series.summary["doubtful_frames"] == [41, 42, 43]
    assert series.summary["truncation"] == whole.summary["truncation"]
    assert set(series.features["frame"]) == set(frames[kept])
    assert len(series.features["frame"]) <= len(whole.features["frame"]) - 3 <= 100
    assert strongest(series)[kept, 2] == pytest.approx(strongest(whole)[kept, 2], rel=0.05)


def test_an_electrode_that_dies_late_in_a_pail(imaged):
    data, tank = eit3d.load_data(outside("pail/vitro041005_ph3t1_001.get")), outside("pail/tank-one-ring.toml")
    late = np.arange(750) >= 600
    whole, series = (imaged(each, tank=tank) for each in (data, spoilt(data, using(data, 6), late)))
    assert "in frames 601 to 750 the data has a channel that is dead, at electrode 6" in str(series.summary["warnings"])
    own, other = strongest(series), strongest(whole)
    clear = late.copy()
    clear[whole.features["frame"][whole.features["significance"] < 5] - 1] = False  # Those may come and go.
    assert np.nanmax(np.abs(own - other)[~late, 2]) < 0.05 and np.nanmax(np.abs(own - other)[clear, :2]) < 0.03
    assert clear.sum() > 75 and np.mean(own[late, 2] < 0) > 0.9 and not (own[clear, 2] > 0).any()


def test_info_names_an_electrode_that_dies_and_does_not_blame_the_tank(swelling, rings, tmp_path):
    data = swelling[0]
    dead = (data.drive[:, 11] != 0) | (data.sense[:, 11] != 0)
    eit3d.save_data(replace(data, values=data.values * ~np.outer(dead, FRAMES > 100)), tmp_path / "data.npz")
    done = run_here("info", tmp_path / "data.npz", "--tank", rings)
    said = " ".join((done.stdout + done.stderr).split())
    assert f"frames 101 to {COUNT} the data has a channel that is dead, at electrode 12" in said
    assert "check the tank" not in said

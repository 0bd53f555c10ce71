"""Good recordings, spoilt as instruments and people spoil them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BALL_IN_RINGS, as_read, ball, off_by, quietly

import eit3d
from eit3d import Readings
from eit3d.electrodes.diagnosis import diagnose
from eit3d.electrodes.naming import name_numbers
from eit3d.electrodes.preparation import ReadingOptions
from eit3d.electrodes.protocols import Layout, scheme
from eit3d.electrodes.readings import read_from
from eit3d.fem.forward import tank_model

pytestmark = pytest.mark.slow

LINEAR = {"method": "linear", "image_mesh_size": 0.2}


@pytest.fixture(scope="module")
def examine(rings, comm):
    tank = eit3d.load_tank(rings)
    model = tank_model(tank, comm)
    return lambda data, reference=None: diagnose(data, reference, ReadingOptions(), tank, model).findings.warnings


def changed(readings, rows, change):
    values = readings.values.copy()
    values[rows] = change(values[rows])
    return replace(readings, values=values)


def roughened(readings):
    """As in a laboratory tank, which misses its model by about 10%, and still is reciprocal."""
    gains = np.random.default_rng(1).normal(0, 0.05, readings.electrode_count)
    return changed(
        readings, slice(None), lambda v: v * (1 + ((readings.drive != 0) | (readings.sense != 0)) @ gains)[:, None]
    )


@pytest.mark.parametrize("protocol", ["adjacent", "opposite", "skip-4"])
@pytest.mark.parametrize("snr", [300, 1e4])
def test_sound_recordings_raise_no_doubt(in_rings, rings, examine, protocol, snr):
    assert examine(*map(roughened, as_read(in_rings, rings, protocol, snr))) == []


@pytest.mark.parametrize("protocol", ["adjacent", "opposite"])
@pytest.mark.parametrize(
    "change", [np.zeros_like, lambda v: np.random.default_rng(0).normal(0, 3 * v.std(), v.shape), lambda v: 0 * v + 5]
)
def test_a_dead_channel_is_named_and_left_out(in_rings, rings, protocol, change):
    data, reference = as_read(in_rings, rings, protocol)
    result = quietly(changed(data, data.sense[:, 20] != 0, change), reference=reference, tank=rings, **LINEAR)
    (warning,) = result.warnings
    assert "at electrode 21" in warning and "left out" in warning
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_dead_channel_in_a_full_matrix(in_rings, rings, value):
    voltages = in_rings[0].voltages.copy()
    voltages[11] = value
    data = (eit3d.ElectrodeData if value == 0 else Readings.from_matrix)(in_rings[0].currents, voltages)
    result = quietly(data, reference=in_rings[1], tank=rings, **LINEAR)
    assert "electrode 12" in " ".join(result.warnings + result.summary["notes"])
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


def test_excluded_electrodes_play_no_part(in_rings, rings):
    data, reference = as_read(in_rings, rings)
    spoilt = changed(data, (data.sense[:, [4, 11]] != 0).any(axis=1) | (data.drive[:, 4] != 0), lambda v: 1.3 * v)
    one, other = (
        eit3d.reconstruct(replace(each, noise_level=None), reference=reference, tank=rings, exclude=numbers, **LINEAR)
        for each, numbers in ((data, "5,12"), (spoilt, [12, 5]))
    )
    assert np.array_equal(one.conductivity, other.conductivity)


def test_damaged_drives_are_named(in_rings, rings, examine):
    data, reference = as_read(in_rings, rings, snr=1e5)
    (warning,) = examine(changed(data, data.drive[:, 7] != 0, lambda v: 1.1 * v), reference)
    assert "damaged drives 7 and 8" in warning


@pytest.mark.parametrize("protocol", ["adjacent", "opposite"])
def test_a_glitch(in_rings, rings, protocol):
    """Under the opposite drive no reciprocal reading gives it away."""
    data, reference = as_read(in_rings, rings, protocol)
    row = np.argsort(np.abs(data.values[:, 0]))[700]
    result = quietly(changed(data, row, lambda v: 2 * v), reference=reference, tank=rings, **LINEAR)
    assert (
        len(result.warnings) == 1 and f"on {name_numbers(np.flatnonzero(data.sense[row]) + 1)};" in result.warnings[0]
    )
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


@pytest.mark.parametrize("fault", ["clipped", "invalid"])
def test_unusable_readings_on_driven_electrodes(in_rings, rings, fault):
    currents, recordings = 1e-3 * (np.eye(32) - np.roll(np.eye(32), 1, axis=0)), []
    random = np.random.default_rng(0)
    for each in in_rings:
        voltages = each.resistance() @ currents
        top = np.abs(voltages).max()
        voltages += 0.1 * top * random.random(32)
        wrong = np.clip(voltages, -0.6 * top, 0.6 * top) if fault == "clipped" else 0.01 * top * random.random((32, 32))
        recordings.append(eit3d.ElectrodeData(currents, np.where(currents != 0, wrong, voltages)))
    result = quietly(recordings[0], reference=recordings[1], tank=rings, **LINEAR)
    assert len(result.warnings) == 1 and f"driven electrodes are {fault}" in result.warnings[0]
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


@pytest.mark.parametrize("protocol", ["adjacent", "skip-4"])
@pytest.mark.parametrize(
    ("order", "message"),
    [
        (np.r_[0:16, 17:32, 16], "electrodes 17 to 32 seem to be shifted by 1 place: 17 sits at 18"),
        (np.r_[0:4, 5, 4, 6:32], "electrodes 5 and 6 seem to be swapped"),
        (np.r_[0:2, 25, 3:25, 2, 26:32], "electrodes 3 and 26 seem to be swapped"),
        (np.r_[0:17, 31:16:-1], "electrodes 17 to 32 seem to run backwards"),
        (np.arange(32).reshape(2, 16).T.ravel(), "zigzag"),
    ],
)
def test_electrodes_in_the_wrong_order(in_rings, rings, examine, protocol, order, message):
    wanted = scheme(protocol, eit3d.load_tank(rings))
    wired = eit3d.ElectrodeData(in_rings[1].currents[order], in_rings[1].voltages[order])
    (warning,) = examine(roughened(read_from(wired, wanted)))
    assert "wrong order" in warning and message in warning


@pytest.mark.parametrize("factor", [1e-3, 0.8, -1, 1e3])
@pytest.mark.parametrize("matrix", [False, True])
def test_data_on_another_scale(in_rings, rings, factor, matrix):
    data, reference = in_rings if matrix else as_read(in_rings, rings)
    if matrix and factor < 0:
        with pytest.raises(eit3d.InputError, match="oppose the currents"):
            eit3d.reconstruct(replace(data, voltages=-data.voltages), reference=reference, tank=rings)
        return
    data = replace(data, voltages=factor * data.voltages) if matrix else replace(data, values=factor * data.values)
    result = quietly(data, reference=reference, tank=rings, **LINEAR)
    (warning,) = result.warnings
    assert float(warning.split("scale is ")[1].split()[0]) == pytest.approx(factor, rel=0.02)
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


def test_one_ring_gives_no_height(in_rings, rings, tmp_path):
    data, reference = as_read(in_rings, rings)
    with pytest.warns(eit3d.Eit3dWarning, match="one plane"):
        result = eit3d.reconstruct(data, reference=reference, tank=rings, exclude="1-16", directions=1)
    eit3d.save_result(result, tmp_path)
    stored = eit3d.load_result(tmp_path).summary
    assert off_by(result.summary["features"][0], BALL_IN_RINGS[:2]) < 1
    assert stored["features"][0]["position"][2] is None and stored["unknown_axis"] == "z"
    assert stored["pictures"][:4] == ["slices.png", "volume.png", "diagnostics.png", "uncertainty.png"]


SPOILERS = [
    np.zeros_like,
    np.negative,
    np.abs,
    lambda v: np.full_like(v, np.nan),
    lambda v: np.ones_like(v),
    lambda v: 1e20 * v,
    lambda v: 1e-200 * v,
    lambda v: v + 1e3,
    lambda v: v[::-1],
    lambda v: np.clip(v, -1e-3, 1e-3),
    lambda v: np.random.default_rng(0).normal(size=v.shape),
]


@pytest.fixture(scope="module")
def small_recordings(tank_file):
    return [eit3d.forward(each, tank=tank_file, mesh_size=0.3) for each in (ball(radius=0.2), "homogeneous")]


@pytest.mark.filterwarnings("ignore:.*overload")
@settings(max_examples=30)
@given(
    st.sampled_from(["matrix", "adjacent", "opposite", "bare"]),
    st.lists(
        st.tuples(st.integers(0, 2), st.sampled_from(SPOILERS), st.integers(0, 4), st.integers(1, 18)),
        min_size=1,
        max_size=3,
    ),
    st.booleans(),
)
def test_no_spoilt_recording_ends_in_an_unexpected_error(small_recordings, tank_file, kind, spoils, absolute):
    if kind == "matrix":
        recordings = [Readings.from_matrix(each.currents, each.voltages) for each in small_recordings]
    else:
        recordings = as_read(small_recordings, tank_file, kind.replace("bare", "adjacent"))
    for whose, change, where, count in spoils:
        for index in {0, 1} - {whose}:
            each, some = recordings[index], np.arange(18) >= 18 - count
            uses = [each.sense[:, count - 1] != 0, each.drive[:, count - 1] != 0, each.sense[:, some].any(axis=1)]
            rows = [*uses, np.arange(len(each.values)) >= count - 1, np.arange(len(each.values)) == count][where]
            with suppress(eit3d.InputError):
                recordings[index] = changed(each, rows, change)
    data, reference = (each.values if kind == "bare" else each.as_matrix() or each for each in recordings)
    options = {
        "tank": tank_file,
        "protocol": "adjacent" if kind == "bare" else None,
        "reference": None if absolute else reference,
    }
    with suppress(eit3d.InputError):
        result = quietly(data, method="linear", image_mesh_size=0.4, **options)
        assert np.isfinite(result.conductivity).all() and (result.conductivity > 0).all()


@pytest.mark.parametrize(
    "spoil", [np.zeros_like, lambda v: v * (np.arange(len(v)) < 400), lambda v: v + 5 * (np.arange(len(v)) < 3)]
)
def test_a_lost_frame_is_left_out_of_the_mean(in_rings, rings, spoil):
    *frames, reference = as_read([in_rings[0]] * 10 + [in_rings[1]], rings)
    values = np.hstack([each.values for each in frames])
    values[:, 3] = spoil(values[:, 3])
    result = quietly(replace(reference, values=values), reference=reference, tank=rings, **LINEAR)
    assert len(result.warnings) == 1 and "leaves out frame 4" in result.warnings[0]
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


def test_all_electrodes_turned_after_the_reference(in_rings, rings, examine):
    reference = roughened(as_read(in_rings, rings)[1])
    drive, sense = (
        np.roll(each.reshape(-1, 2, 16), 1, axis=2).reshape(-1, 32) for each in (reference.drive, reference.sense)
    )
    (warning,) = examine(replace(reference, drive=drive, sense=sense), reference)
    assert "another order in the data than in the reference" in warning


@pytest.mark.parametrize("protocol", ["adjacent", "opposite"])
def test_an_electrode_that_weakens_in_both_roles(in_rings, rings, protocol):
    data, reference = as_read(in_rings, rings, protocol)
    weak = changed(data, (data.sense[:, 4] != 0) | (data.drive[:, 4] != 0), lambda v: 0.5 * v)
    result = quietly(weak, reference=reference, tank=rings, **LINEAR)
    assert len(result.warnings) == 1 and "at electrode 5" in result.warnings[0]
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


def test_marks_among_magnitudes(in_rings, rings):
    data, reference = (np.abs(each.values[:, 0]) for each in as_read(in_rings, rings))
    data[[5, 300]] = -999
    result = quietly(data, reference=reference, tank=rings, protocol="adjacent", **LINEAR)
    assert result.warnings == ["2 of the magnitudes are negative, and are left out"]
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1


@pytest.mark.parametrize(("spread", "count"), [(0.002, 0), (0.03, 1)])
def test_a_whole_matrix_that_is_nowhere_quite_reciprocal(in_rings, examine, spread, count):
    """No channel stands out, so none is left out."""
    gains = 1 + spread * np.random.default_rng(0).normal(size=in_rings[0].voltages.shape)
    warnings = examine(replace(in_rings[0], voltages=gains * in_rings[0].voltages))
    assert len(warnings) == count and all("the data breaks reciprocity by" in each for each in warnings)


@pytest.mark.parametrize(("margin", "count"), [(1, 736), (2, 544)])
def test_a_belt_that_leaves_out_the_neighbours_of_driven_electrodes(in_rings, rings, margin, count):
    pairs = Layout(32, 32, 5, 5, margin=margin).pairs()
    wanted = Readings.from_pairs(pairs, np.zeros(count), 1e-3)
    data, reference = (read_from(each, wanted).values for each in in_rings)
    result = eit3d.reconstruct(data, reference=reference, tank=rings, protocol="skip-4", **LINEAR)
    assert (
        off_by(result.summary["features"][0], BALL_IN_RINGS) < 1 and "on or near driven" in result.summary["notes"][0]
    )


def test_channels_that_each_have_a_scale_of_their_own(in_rings, rings):
    data, reference = (each.values for each in as_read(in_rings, rings, snr=1e5))
    gains = np.random.default_rng(0).uniform(0.5, 2, data.shape) / np.abs(reference)
    options = {"tank": rings, "protocol": "adjacent", **LINEAR}
    result = quietly(gains * data, reference=gains * reference, **options)
    assert "in no order" in result.warnings[0] and off_by(result.summary["features"][0], BALL_IN_RINGS) < 1
    with pytest.raises(eit3d.InputError, match="in no order"):
        eit3d.reconstruct(gains * data, **options)

"""The binary files of instruments for the chest: small ones that are written here, and public recordings."""

import struct
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
from fuzzing import EDITS, TRIES, damaged
from hypothesis import given, settings
from support import off_by, outside, quietly

import eit3d
from eit3d import Eit3dWarning, InputError
from eit3d.electrodes.diagnosis import reciprocity_error
from eit3d.electrodes.protocols import Layout
from eit3d.electrodes.recording import Recording


def ends(data, row):
    """a, b, m and n of one reading."""
    return [
        1 + int(each) for weights in (data.drive[row], data.sense[row]) for each in (weights.argmax(), weights.argmin())
    ]


def draeger(version=51, size=5495):
    text = b"\r\n---Draeger EIT-Software V1.20---\r\nFrequency [kHz]:   96.5\r\nAmplitude [uA]:    8000\r\n"
    frames = np.zeros((3, 531))
    frames[:, 0], frames[:, 1:209], frames[:, 323:] = (1 + np.arange(-1, 2) / 86_400) % 1, np.arange(1, 209), -1
    return struct.pack("<3i", version, len(text) + 4, 0) + text + b"".join(x.tobytes().ljust(size) for x in frames)


def swisstom(version=3):
    counts = np.arange(2048, dtype="<i4").tobytes()
    frame = struct.pack("<28x7i4x", 0, 0, 0, 12, 0, 256, 8192) + bytes(268) + counts
    if version == 3:
        header = struct.pack(">i2024x2f4x2i", 3, 5, 100, 4, 32).ljust(2264, b"\0")
        return header + b"".join(struct.pack(">qi", 100 * k, len(frame)) + frame for k in range(3))
    header = struct.pack("<2i2424x2f4xh2xh", 4, 2600, 0.005, 1e5, 4, 32).ljust(2600, b"\0")
    event = struct.pack("<q3i", 0, 1, 4, 7)
    return header + event.join(struct.pack("<q2i", 100 * k, 0, len(frame)) + frame for k in range(3))


def goe_104():
    frames, pairs = np.zeros((2, 256), "<f4"), Layout(16, 16, 1, 1, rotating=True).pairs()
    frames[:, :208], frames[:, 208:221] = np.arange(1, 209) * (pairs[:, 2] > pairs[:, 0]), 1
    return frames.tobytes()


FILES = {
    "d51.eit": draeger(),
    "d32.eit": draeger(32, 5200),
    "s3.eit": swisstom(),
    "s4.eit": swisstom(4),
    "p.RAW": np.ones(208, "<f4").tobytes(),
    "g.get": goe_104(),
}


@pytest.fixture
def load(tmp_path):
    def read(name, content=None):
        (tmp_path / name).write_bytes(FILES[name] if content is None else content)
        return eit3d.load_data(tmp_path / name)

    return read


@pytest.mark.parametrize("name", ["d51.eit", "d32.eit"])
def test_draeger_through_midnight(load, name):
    data = load(name)
    assert ends(data, 13) == [2, 3, 4, 5] and data.values[13] == pytest.approx([14 * 9.8242e-4 + 1.9607e-4] * 3)
    assert data.times == pytest.approx([0, 1, 2]) and data.provenance["frequency"] == 96_500
    assert data.relative and data.drive.max() == pytest.approx(8e-3)


@pytest.mark.parametrize("name", ["s3.eit", "s4.eit"])
def test_swisstom(load, name):
    data = load(name)
    assert data.values.shape == (928, 3) and ends(data, 0) == [1, 6, 2, 7] and ends(data, 29) == [2, 7, 1, 6]
    assert data.values[29, 0] / data.values[0, 0] == pytest.approx((64 + 65j) / (2 + 3j))
    assert data.times == pytest.approx([0, 0.1, 0.2]) and data.drive.max() == pytest.approx(5e-3)


def test_sheffield(load):
    data = load("p.RAW")
    assert data.values.shape == (104, 2) and ends(data, 103) == [14, 15, 16, 1] and data.times is None
    assert data.values[:13, 0].tolist() == [849, 213, 87, 45, 28, 21, 19, 21, 28, 45, 87, 213, 849]


def test_the_goe_mf_without_reciprocals_and_with_a_frame_rate(load, tmp_path):
    (tmp_path / "g.prl").write_text("Number of frames = 2\r\nFramerate = 40 per second")
    data = load("g.get")
    assert len(data.values) == 104 and ends(data, 103) == [14, 15, 16, 1] and data.values[103] == pytest.approx(170)
    assert data.times.tolist() == [0, 0.025]


def test_kuopios_archive(tmp_path):
    pairs = np.eye(4) - np.roll(np.eye(4), 1, axis=0)
    arrays = {"CurrentPattern": 2 * pairs[:, :3], "MeasPattern": pairs, "Uel": np.arange(12.0).reshape(4, 3)}
    scipy.io.savemat(tmp_path / "k.mat", arrays)
    data = eit3d.load_data(tmp_path / "k.mat")
    assert ends(data, 6) == [2, 3, 3, 4] and data.values[6] == 7 and data.drive.max() == 2e-3


@pytest.mark.parametrize("name", FILES)
def test_a_recording_that_was_cut_off(load, name):
    whole = load(name, FILES[name]).values.shape[1]
    with pytest.warns(Eit3dWarning, match=f"truncated within frame {whole}"):
        assert load(name, FILES[name][:-100]).values.shape[1] == whole - 1
    with pytest.raises(InputError, match="truncated"):
        load(name, FILES[name][: 3000 if name.endswith(".eit") else 300])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(is truncated|overload)")
@pytest.mark.parametrize("name", FILES)
@settings(max_examples=TRIES)
@given(EDITS)
def test_damaged_files(tmp_path_factory, name, edits):
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(damaged(FILES[name], edits))
    with suppress(InputError):
        assert isinstance(eit3d.load_data(path), eit3d.Readings)


@pytest.mark.parametrize(("name", "frames", "seconds"), [("draeger", 60, 2.95), ("swisstom", 100, 10.1)])
def test_public_files_are_reciprocal_in_the_order_that_is_read(name, frames, seconds):
    data = eit3d.load_data(outside(f"instruments/{name}.eit"))
    assert reciprocity_error(Recording.of(data)) < 0.005
    assert len(data.times) == frames and data.times[-1] == pytest.approx(seconds, abs=0.05)


def test_swisstoms_pairs_are_those_of_its_protocol():
    data, protocol = (eit3d.load_data(outside(f"instruments/swisstom.{each}")) for each in ("eit", "prt"))
    assert np.array_equal(np.sign(data.drive), protocol.drive) and np.array_equal(data.sense, protocol.sense)


def false_faults(warnings):
    return [each for each in warnings if "one plane" not in each and "model misses the reference" not in each]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["instruments/draeger.eit", "lungs/CHB_pig06-55.get"])
def test_series_with_no_false_fault(name, tmp_path):
    """The second pig is ventilated at a fifth of the frame rate, so no change lasts for three frames."""
    with pytest.warns(Eit3dWarning):
        options = {"tank": outside("lungs/pig.toml"), "method": "linear", "image_mesh_size": 0.25, "plots": False}
        series = eit3d.series(outside(name), tmp_path, **options)
    assert false_faults(series.summary["warnings"]) == [] and series.summary["doubtful_frames"] == []
    assert series.summary["conductivity_range"][0] < 0.99


@pytest.mark.slow
def test_an_injured_left_lung_takes_less_air(tmp_path):
    shares = []
    for name in ("control", "injury"):
        data = eit3d.load_data(outside(f"lungs/1-{name}.RAW"))
        with pytest.warns(Eit3dWarning) as caught:
            imager = eit3d.Imager(data, tank=outside("lungs/pig.toml"), example=data.values)
        assert false_faults(str(each.message) for each in caught if "are moving" not in str(each.message)) == []
        swings = imager(data).std(axis=1)
        shares.append(swings[imager.points[:, 0] > 0].sum() / swings.sum())
    assert 0.4 < shares[0] < 0.6 and shares[1] < shares[0] - 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "protocol", "frames", "warning"),
    [
        ("montreal_data_1995", "zc_resp", "adjacent", ("22", "1"), "a difference image is still right"),
        ("landquart_data_2014", "vv", "skip-4", ("185-200", "150-165"), "one plane"),
    ],
)
def test_two_lungs_from_bare_vectors(name, key, protocol, frames, warning):
    data, reference = (eit3d.load_data(outside(f"lungs/{name}.mat"), voltage_key=key, frames=each) for each in frames)
    options = {"tank": outside(f"lungs/{name.partition('_')[0]}.toml"), "protocol": protocol, "method": "linear"}
    result = quietly(data, reference=reference, image_mesh_size=0.2, **options)
    lungs = [each for each in result.summary["features"] if each["contrast"] < 1][:2]
    assert all(min(off_by(each, (x, 0)) for each in lungs) < 5 for x in (-8, 8)) and warning in str(result.warnings)


@pytest.mark.slow
def test_targets_in_kuopios_archive():
    angles = -np.pi / 8 * np.arange(16)
    electrodes = [eit3d.Electrode((0.14 * np.cos(each), 0.14 * np.sin(each), 0), size=(0.025, 0.07)) for each in angles]
    data, empty = (outside(f"instruments/datamat_{each}.mat") for each in ("2_3", "1_0"))
    tank = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.14, 0.07), electrodes)
    result = quietly(data, reference=empty, tank=tank, method="linear", image_mesh_size=0.2)
    assert result.summary["model_misfit"] < 0.05 and result.data_misfit < 0.5 and result.summary["features"]

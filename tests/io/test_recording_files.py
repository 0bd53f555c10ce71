"""Recordings as instruments and spreadsheets leave them: cut off, with gaps, with overloads, and of doubtful shape."""

import shutil

import numpy as np
import pytest
from support import ROOT

import eit3d
from eit3d import Eit3dWarning, InputError

FILES = ROOT / "tests" / "inputs" / "files"


def test_the_fast_mode_has_not_the_frame_rate_of_its_prl_file(tmp_path):
    data = eit3d.load_data(FILES / "fast44.get")
    assert data.times is None and "13 Hz" in data.provenance["caveat"]
    (tmp_path / "fast44.prl").write_text("Framerate = 44 per second")
    assert eit3d.load_data(shutil.copy(FILES / "fast44.get", tmp_path)).times[44] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
def test_a_given_frame_rate_counts(tmp_path):
    (tmp_path / "fast44.prl").write_text("Framerate = 20 per second")
    options = {"tank": FILES / "ring.toml", "method": "linear", "image_mesh_size": 0.4, "plots": False}
    series = eit3d.series(shutil.copy(FILES / "fast44.get", tmp_path), tmp_path / "out", frame_rate=44, **options)
    assert series.times == pytest.approx(np.arange(88) / 44)


def test_a_recording_that_was_cut_off_keeps_its_whole_frames(tmp_path):
    with pytest.warns(Eit3dWarning, match="truncated within frame 88"):
        cropped = eit3d.load_data(FILES / "cropped.get")
    np.testing.assert_allclose(cropped.values, eit3d.load_data(FILES / "fast44.get").values[:, :87], rtol=1e-3)
    np.ones(3 * 104 - 1, "<f4").tofile(tmp_path / "a.raw")
    with pytest.warns(Eit3dWarning, match="truncated within frame 3"):
        assert eit3d.load_data(tmp_path / "a.raw").values.shape == (104, 2)


def test_sentecs_version_5():
    np.testing.assert_equal(*(vars(eit3d.load_data(FILES / f"sentec_v{each}.eit")) for each in (4, 5)))


def test_the_counts_of_the_unified_format(tmp_path):
    with pytest.raises(InputError, match="announces 2 readings, but has 4"):
        eit3d.load_data(FILES / "count_too_small.ohm")
    text = (FILES / "count_too_small.ohm").read_text().replace("\n2\n", "\n4\n")
    (path := tmp_path / "d.ohm").write_text(text + "2 # topography\n0 0 0\n1 1 0\n")
    assert eit3d.load_data(path).values[:, 0].tolist() == [0.5, 0.6, 0.5, 0.6]
    path.write_text("3" + text[1:])
    with pytest.raises(InputError, match="announces 3 sensors, but 4"):
        eit3d.load_data(path)


def test_the_unified_format_with_a_spreadsheets_tabs():
    assert eit3d.load_data(FILES / "excel_tabs.ohm").values[:, 0].tolist() == [0.5, 0.6]


def test_files_of_a_folder_may_lack_readings(tmp_path):
    np.testing.assert_array_equal(eit3d.load_data(FILES / "lapse").values, [[0.5, 0.5], [0.6, np.nan], [0.3, 0.3]])
    (tmp_path / "t1.csv").write_text("a,b,m,n,current,voltage,time (min)\n1,2,3,4,2,1,5\n1,2,3,4,2,3,5\n")
    (tmp_path / "t2.csv").write_text("a,b,m,n,current,voltage,time (min)\n2,3,4,5,4,7,6\n1,2,3,4,4,5,6\n")
    data = eit3d.load_data(tmp_path)
    np.testing.assert_array_equal(data.values, [[1, 2.5], [3, np.nan], [np.nan, 7]])
    assert data.drive.max(axis=1).tolist() == [2, 2, 4] and data.times.tolist() == [0, 60]


def test_an_overload_in_a_table():
    with pytest.warns(Eit3dWarning, match="line 4: the column voltage has an overload"):
        np.testing.assert_array_equal(eit3d.load_data(FILES / "overload.csv").values, [[0.5, np.nan], [0.3, 0.3]])


@pytest.mark.parametrize("overload", ["9.9E37", "-9.9E+37", "inf", "-Inf"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("d.csv", "a,b,m,n,voltage (nV)\n1,2,3,4,{}\n2,3,4,1,5e8\n"),
        ("d.csv", "a,b,m,n,voltage,current\n1,2,3,4,7,{}\n2,3,4,1,0.5,1\n"),
        ("d.csv", "1,2,3,4,{}\n2,3,4,1,0.5\n"),
        ("d.csv", "pattern,electrode,current,voltage\n1,1,1,{}\n1,2,-1,0.5\n"),
        ("d.ohm", "4\n0 0\n1 0\n2 0\n3 0\n2\n# a b m n r\n1 2 3 4 {}\n2 3 4 1 0.5\n"),
        ("d.dat", "2\n1 3 4 1 2 {}\n2 4 1 2 3 0.5\n"),
    ],
)
def test_an_overload_is_left_out_in_any_format(tmp_path, name, text, overload):
    (tmp_path / name).write_text(text.format(overload))
    with pytest.warns(Eit3dWarning, match="overload"):
        np.testing.assert_allclose(eit3d.load_data(tmp_path / name).values[:, 0], [np.nan, 0.5])


def test_times_with_units_in_their_cells(tmp_path):
    data = eit3d.load_data(FILES / "time_units.csv")
    assert data.times.tolist() == [0, 0.5]
    eit3d.save_data(data, path := tmp_path / "d.csv")
    assert eit3d.load_data(path).times.tolist() == [0, 0.5]
    path.write_text("frame,time,a,b,m,n,resistance\n1,0 ms,1,2,3,4,0.5\n2,0.5 s,1,2,3,4,0.6\n3,2 min,1,2,3,4,0.6\n")
    assert eit3d.load_data(path).times.tolist() == [0, 0.5, 120]


def test_thousands_beside_decimal_commas():
    assert eit3d.load_data(FILES / "thousands.csv").voltages[:, 0, 0] == pytest.approx([1.25, -0.98])


def recording(readings, frames):
    random = np.random.default_rng(0)
    return random.uniform(0.1, 2, (readings, 1)) * (1 + 0.02 * random.normal(size=(readings, frames)))


@pytest.mark.parametrize("shape", [(104, 99), (104, 100), (104, 101), (104, 103), (40, 36), (40, 39)])
def test_frames_that_have_the_shape_of_one(tmp_path, shape):
    values = recording(*shape)
    for array in values, values.T:
        np.save(tmp_path / "d.npy", array)
        assert np.array_equal(eit3d.load_data(tmp_path / "d.npy").values, values)


@pytest.mark.parametrize("shape", [(40, 40), (104, 104), (104, 107)])
def test_a_matrix_that_may_be_frames_or_one_frame(tmp_path, shape):
    np.save(tmp_path / "d.npy", values := recording(*shape))
    with pytest.raises(InputError, match=f"{shape[1]} frames of {shape[0]} readings, or one frame"):
        eit3d.load_data(tmp_path / "d.npy")
    np.savez(tmp_path / "d.npz", readings=values)
    eit3d.save_data(eit3d.load_data(tmp_path / "d.npz"), tmp_path / "again.mat")
    assert np.array_equal(eit3d.load_data(tmp_path / "again.mat").values, values)


@pytest.mark.parametrize(
    ("count", "pairs", "rotating"), [(16, 13, 1), (32, 32, 1), (64, 61, 1), (40, 40, 0), (64, 64, 0)]
)
def test_one_frame_of_a_round_tank(tmp_path, count, pairs, rotating):
    profile = 1 / np.sin(np.pi * (1 + np.arange(pairs)) / (pairs + 1)) ** 2
    np.save(tmp_path / "d.npy", [np.roll(profile, 0 if rotating else drive) for drive in range(count)])
    assert eit3d.load_data(tmp_path / "d.npy").values.shape == (count * pairs, 1)

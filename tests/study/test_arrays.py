"""Studies as training sets, and the keys of cases with and without sharpening."""

import h5py
import numpy as np
import pytest
from support import cli

import eit3d
from eit3d.study.definition import load_study

CASES = 'phantoms = ["random-1..2"]\nsolver = "bem"\nnoise = 1e-3\ntruncation = 4\nimage_mesh_size = 0.4\n'


def written(folder, text):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def arrays(folder):
    with h5py.File(folder / "arrays.h5") as file:
        return {name: file[name][:] for name in file if name != "key"}


@pytest.mark.slow
def test_each_row_has_its_data_its_image_and_its_truth(tmp_path):
    file = written(tmp_path, f"{CASES}degree = [5, 6]")
    cli("study", file, "--arrays", 8, "-o", tmp_path / "a", ranks=2)
    found, outcome = arrays(tmp_path / "a"), eit3d.run_study(file, tmp_path / "a")
    assert found["data"].shape == (4, 49, 49) and found["image"].shape == (4, 8, 8, 8) and found["ok"].all()
    with h5py.File(tmp_path / "a/arrays.h5") as stored:
        assert [f"cases/{each}" for each in stored["key"].asstr()] == [each["directory"] for each in outcome.rows]
    for index, row in enumerate(outcome.rows):
        data = eit3d.add_noise(
            eit3d.forward(row["phantom"], solver="bem", degree=row["degree"]), 1e-3, seed=0
        ).dtn_difference
        np.testing.assert_allclose(found["data"][index, : len(data), : len(data)], data, atol=1e-10)
        assert np.isnan(found["data"][index, len(data) :]).all()
        *axes, image = eit3d.load_result(tmp_path / "a" / row["directory"]).sample_grid(8)
        np.testing.assert_allclose(found["image"][index], image, rtol=1e-6)
        truth = eit3d.load_phantom(row["phantom"]).conductivity(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        np.testing.assert_allclose(found["truth"][index], truth + 0 * image, rtol=1e-6)
        np.testing.assert_allclose(found["axes"][index], axes)

    first, second, *_ = (tmp_path / "a").glob("cases/*/arrays-8.npz")
    first.unlink()
    second.write_bytes(second.read_bytes()[:500])
    assert eit3d.run_study(file, tmp_path / "a", arrays=8).computed == 0
    for name, values in arrays(tmp_path / "a").items():
        np.testing.assert_allclose(values, found[name], rtol=1e-6)


@pytest.mark.slow
def test_readings_come_with_their_reference(tmp_path, tank_file):
    text = f'phantoms = "off-center-ball"\ntank = "{tank_file}"\nprotocol = "adjacent"\nsnr = 1e4\nmethod = "linear"'
    eit3d.run_study(written(tmp_path, text + "\nimage_mesh_size = 0.3"), tmp_path, arrays=6)
    found = arrays(tmp_path)
    np.testing.assert_allclose(found["reference"][0], eit3d.ForwardModel(tank_file, "adjacent").predict(), atol=1e-5)
    assert found["data"].shape == found["reference"].shape and np.nanmax(found["truth"]) == pytest.approx(0.4)


def test_refusals(tmp_path):
    file = written(tmp_path, 'phantoms = "shell"\ntanks = ["none", "ball-32"]')
    for count, message in (8, "one kind of data"), (0, "from 2 to 256"):
        with pytest.raises(eit3d.InputError, match=message):
            eit3d.run_study(file, tmp_path / "out", arrays=count)
    assert not (tmp_path / "out").exists()


def test_a_case_that_names_sharpening_is_never_an_older_one(tmp_path):
    def keys(more):
        return [each.key for each in load_study(written(tmp_path, f'phantoms = "shell"\n{more}')).cases]

    assert keys("") + keys('preset = "paper"') == ["0d0bb821adb5e2b73c94233c", "c7394631679eb9c37b3ca58b"]  # as before
    assert len({*keys(""), *keys("sharpen = [true, false]")}) == 3

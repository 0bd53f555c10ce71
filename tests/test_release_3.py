"""The names, arguments, flags and files that release 3 added. Never change what this asks for."""

import inspect
import shutil
from functools import reduce

import h5py
import numpy as np
import pytest
from support import ROOT

import eit3d
from eit3d.cli.parser import build_parser
from eit3d.result.summary import Summary

STORED = ROOT / "tests" / "stored" / "v3"
METHOD = "regularization alpha within fit sharpen"
ARGUMENTS = {
    "Electrode": "center radius size contact_impedance",
    "ForwardModel": "tank protocol current baseline mesh_size order strain comm",
    "ForwardModel.jacobian": "conductivity",
    "ForwardModel.predict": "conductivity",
    "ForwardModel.resistance": "conductivity",
    "ForwardModel.solutions": "conductivity path",
    "Imager": "reference tank example regularization alpha baseline within fit protocol current exclude real phase",
    "Reconstruction.to_dolfinx": "space field comm",
    "conductivity": "q truth tank comm",
    "forward": "phantom seed tolerance errors",
    "load_scattering": "path comm",
    "load_series": "directory",
    "potential": "t",
    "reconstruct": f"data baseline {METHOD}",
    "run": f"phantom baseline errors {METHOD}",
    "run_study": "file directory arrays",
    "scattering_transform": f"data truth tank reference baseline prior protocol current exclude real phase {METHOD}",
    "series": f"data directory baseline frame_rate {METHOD}",
}
FLAGS = {
    "run": f"baseline errors no-sharpen {METHOD}",
    "reconstruct": f"baseline no-sharpen {METHOD}",
    "series": f"baseline frame-rate no-sharpen {METHOD}",
    "info": "baseline",
    "study": "arrays",
    "forward": "errors seed",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_keep_their_names_and_places(name):
    parameters = inspect.signature(reduce(getattr, name.split("."), eit3d)).parameters
    placed = [each for each in ARGUMENTS[name].split() if parameters[each].kind != inspect.Parameter.KEYWORD_ONLY]
    assert [each for each in parameters if each != "self"][: len(placed)] == placed


@pytest.mark.parametrize("name", FLAGS)
def test_commands_keep_their_flags(name):
    command = build_parser()._subparsers._group_actions[0].choices[name]
    assert {f"--{each}" for each in FLAGS[name].split()} <= command._option_string_actions.keys()


def test_a_result_on_a_baseline(tmp_path):
    result = eit3d.load_result(STORED / "baseline-result")
    assert result.summary["format_version"] == 3 and result.summary["sharpening"] == 1
    assert result.baseline_phantom == eit3d.load_phantom(STORED / "baseline.toml")
    assert result.conductivity == pytest.approx(result.baseline * result.contrast, rel=1e-6)
    assert result.uncertainty.shape == result.resolution.shape == result.conductivity.shape
    again = Summary.from_table(result.summary).to_table()
    geometry = {"tank", "truth", "truth_has_function", "baseline_phantom", "baseline_has_function"}
    assert all(again[key] == result.summary[key] for key in result.summary.keys() - geometry)
    eit3d.save_result(result, tmp_path, plots=False)
    assert np.array_equal(eit3d.load_result(tmp_path).contrast, result.contrast)


def test_a_belt_and_its_series_with_a_lost_frame():
    series, tank = eit3d.load_series(STORED / "series"), eit3d.load_tank(STORED / "belt.toml")
    centers = np.array([each.center for each in tank.electrodes])
    assert np.ptp(np.linalg.norm(centers - np.roll(centers, 1, axis=0), axis=1)) < 0.003
    assert series.times == pytest.approx(np.arange(6) / 10) and series.summary["doubtful_frames"] == [4]
    within = series.sample([0.06, 0, 0])
    assert np.isnan(within).tolist() == np.isnan(series.curve["plane_change"]).tolist() == [k == 3 for k in range(6)]
    assert within[2] < within[1] < within[0] == pytest.approx(series.summary["background"], abs=1e-3)


def test_a_training_set(tmp_path):
    directory = shutil.copytree(STORED / "study", tmp_path / "study")
    outcome = eit3d.run_study(STORED / "study.toml", directory, arrays=4)
    assert (outcome.reused, outcome.computed) == (1, 0)
    with h5py.File(STORED / "study" / "arrays.h5") as then, h5py.File(directory / "arrays.h5") as now:
        assert {"data", "image", "truth", "axes", "ok", "key"} <= then.keys()
        for name in then:
            np.testing.assert_array_equal(now[name], then[name])

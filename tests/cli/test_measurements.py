"""Protocols, `info` and the options for measurements, from the command line."""

import csv
import json

import numpy as np
import pytest
import scipy.io
from support import BALL_IN_RINGS, FAST_FLAGS, as_read, cli, off_by, run_here

import eit3d

pytestmark = pytest.mark.slow


def test_one_file_with_bare_vectors_on_two_ranks(in_rings, rings, tmp_path):
    data, reference = (np.abs(each.values) for each in as_read(in_rings, rings))
    data[:29] *= 1.2
    scipy.io.savemat(path := tmp_path / "v.mat", {"full": data, "empty": reference})
    given = [path, "--tank", rings, "--protocol", "adjacent"]
    assert "could be full, empty" in cli("reconstruct", *given, "-o", tmp_path / "out", ranks=2, status=2).stderr
    given += ["--voltage-key", "full", "--reference-key", "empty"]
    done = cli("reconstruct", *given, "--method", "linear", "--exclude", "20", "-o", tmp_path / "out", ranks=2)
    assert done.stderr.count("damaged drive 1 ") == 1
    assert all(each in done.stdout for each in ("model misfit", "absolute order", "relative", "times the background"))
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert off_by(summary["features"][0], BALL_IN_RINGS) < 1 and summary["pictures"] == [
        "slices.png",
        "volume.png",
        "uncertainty.png",
    ]
    assert summary["variables"] == {"data": "full", "reference": "empty"}
    assert "damaged drive 1 " in cli("info", *given, ranks=2).stdout


def test_info_on_names(rings, small_file):
    assert all(each in run_here("info").stdout for each in ("heart-lungs", "act5-box", "study-quick"))
    for name, expected in {"heart-lungs": "left lung", rings: "20 x 20 x 16 cm", small_file: "degree 12"}.items():
        assert expected in run_here("info", name).stdout
    assert "no such file" in run_here("info", "nothing.mat", status=2).stderr


def test_options_that_do_not_go_together(small_file, tmp_path):
    for arguments, message in [
        (["forward", "heart-lungs", "--protocol", "adjacent", "-o", "d.npz"], "goes with --tank"),
        (["run", "heart-lungs", "--method", "linear"], "is for electrodes"),
        (["reconstruct", small_file, "--exclude", "5", "-o", "out"], "go with electrode data"),
        (["reconstruct", small_file, "--exclude", "0", "-o", "out"], "from 1 on"),
    ]:
        assert message in run_here(*arguments, status=2, cwd=tmp_path).stderr


def test_simulating_protocols(tank_file, tmp_path):
    (tmp_path / "own.csv").write_text(
        "a,b,m,n\n" + "".join(f"{a},{a + 8},{m},{m + 8}\n" for a in range(1, 9) for m in range(1, 9) if a != m)
    )
    common = ["--tank", tank_file, "--mesh-size", 0.3]
    run_here(
        "forward", "homogeneous", *common, "--protocol", "own.csv", "--current", 2e-3, "-o", "own.npz", cwd=tmp_path
    )
    own, whole = eit3d.load_data(tmp_path / "own.npz"), eit3d.forward("homogeneous", tank=tank_file, mesh_size=0.3)
    resistance = whole.resistance()
    assert own.values[0, 0] == pytest.approx(
        2e-3 * (resistance[1, 0] - resistance[1, 8] - resistance[9, 0] + resistance[9, 8])
    )

    (tmp_path / "p.toml").write_text('[[inclusion]]\nshape="ball"\ncenter=[0.3,0,0]\nradius=0.25\nconductivity=3')
    (tmp_path / "s.toml").write_text(
        f'phantoms=["p.toml"]\ntanks=["{tank_file}"]\nprotocols=["none","skip-2","own.csv"]\n'
        'snr=1e4\nmesh_size=0.3\nmethod="linear"\nimage_mesh_size=0.25'
    )
    run_here("study", "s.toml", "-o", "study", cwd=tmp_path)
    rows = list(csv.DictReader((tmp_path / "study" / "results.csv").read_text().splitlines()))
    assert [row["protocol"] for row in rows] == ["", "skip-2", "own.csv"]
    errors = [float(row["relative_l2_error"]) for row in rows]
    assert len(set(errors)) == 3 and max(errors) < float(rows[0]["constant_l2_error"])
    run_here(
        "run",
        "p.toml",
        *common,
        "--protocol",
        "skip-2",
        "--snr",
        1e4,
        "--method",
        "linear",
        *FAST_FLAGS,
        "-o",
        "one",
        cwd=tmp_path,
    )
    assert eit3d.load_result(tmp_path / "one").relative_l2_error == pytest.approx(errors[1], rel=1e-5)

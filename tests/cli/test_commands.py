"""The commands, run as users run them."""

import json
import os
import re
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread
from mpi4py import MPI
from support import FAST_FLAGS, ROOT, cli, command

import eit3d
from eit3d.cli.doctor import _finding
from eit3d.cli.parser import parse
from eit3d.errors import message_of
from eit3d.runtime.parallel import serial_environment

pytestmark = pytest.mark.slow


def test_the_main_job(tmp_path):
    done = cli("run", "heart-lungs", cwd=tmp_path)
    out = tmp_path / "results" / "heart-lungs"
    summary = json.loads((out / "summary.json").read_text())
    assert summary["errors"]["relative_l2_error"] < 0.06 and f"{summary['relative_l2_error']:.4f}" in done.stdout
    assert summary["format_version"] == 3 and summary["warnings"] == [] and done.stderr == ""
    assert {"mesh", "forward", "scattering", "schrodinger"} <= summary["seconds"].keys()

    grid = pyvista.read(out / "conductivity.vtu")
    assert set(grid.point_data) == {"conductivity", "potential", "truth", "uncertainty", "resolution"}
    assert grid.volume == pytest.approx(4 * np.pi / 3, rel=0.005)
    heart, lung = pyvista.PolyData([[-0.09, -0.55, 0], [0.43, 0.12, 0]]).sample(grid)["conductivity"]
    assert heart > 1.7 and lung < 0.65
    with np.load(out / "scattering.npz") as pairs:
        assert pairs["xi"].shape == pairs["zeta"].shape == (len(pairs["t"]), 3)
    for name in ("slices.png", "volume.png"):
        pixels = imread(out / name)
        redness = pixels[:, pixels.shape[1] // 2 : -pixels.shape[1] // 6] @ np.array([1, 0, -1, 0][: pixels.shape[2]])
        assert (redness > 0.2).mean() > 0.005 and (redness < -0.2).mean() > 0.005


def test_step_by_step_equals_run_on_any_ranks(tmp_path):
    forward, noise = ["--degree", 10, "--mesh-size", 0.3], ["--noise", "1e-3", "--seed", 3]
    cli("mesh", "heart-lungs", "--mesh-size", 0.3, "-o", "m.msh", cwd=tmp_path, ranks=2)
    cli("forward", "heart-lungs", *forward, "--mesh", "m.msh", "-o", "d é.dat", cwd=tmp_path)
    assert "SNR" in cli("noise", "d é.dat", *noise, "-o", "n.npz", cwd=tmp_path).stdout
    cli("reconstruct", "n.npz", "--truth", "heart-lungs", *FAST_FLAGS, "-o", "one", "--qhat", "q.dat", cwd=tmp_path)
    done = cli("run", "heart-lungs", *forward, *noise, *FAST_FLAGS, "-o", "many", cwd=tmp_path, ranks=3)
    assert done.stdout.count("relative_l2_error") == 1
    one, many = (eit3d.load_result(tmp_path / name) for name in ("one", "many"))
    assert np.array_equal(one.points, many.points) and many.summary["ranks"] == 3
    np.testing.assert_allclose(many.conductivity, one.conductivity, rtol=0, atol=1e-8)
    assert len(np.loadtxt(tmp_path / "q.dat", skiprows=1)) == one.summary["grid"] ** 3
    cli("plot", "one", cwd=tmp_path)
    assert {path.name for path in (tmp_path / "one").glob("*.png")} == {
        "slices.png",
        "volume.png",
        "diagnostics.png",
        "uncertainty.png",
    }


@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
def test_the_pseudoinverses_on_two_ranks(small, small_file, tmp_path):
    cli("reconstruct", small_file, "--preset", "paper", "--c4", 0.02, *FAST_FLAGS, "-o", tmp_path, ranks=2)
    alone = eit3d.reconstruct(small, preset="paper", c4=0.02, image_mesh_size=0.25)
    assert alone.summary["clamped_eigenvalues"] == 4
    np.testing.assert_allclose(eit3d.load_result(tmp_path).conductivity, alone.conductivity, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run x --degree 5000", "--degree must be a whole number from 1 to 64"),
        ("run x --grid 5000", "--grid must be"),
        ("run x --mesh-size 1e-4", "--mesh-size must be"),
        ("run x --truncation nan", "or 'auto' or 'theory'"),
        ("run x --truncation 12 --grid 5", "use --grid 9"),
        ("run x --noise 1 --snr 1", "not both"),
        ("run x --method ful", "did you mean 'full'"),
        ("run x --trunkation 9", "did you mean '--truncation'"),
        ("noise x -o y.npz", "--noise or --snr"),
        ("forward x", "--output"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(eit3d.InputError) as caught:
        parse(arguments.split())
    assert re.search(message, message_of(caught.value))


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run heart-lung", "did you mean 'heart-lungs'"),
        ("run heart-lungs --degree 0", "--degree"),
        ("reconstruct missing.npz -o out", "missing.npz: no such file"),
        ("reconstruct whole.npz -o out", "whole.npz: dtn_difference looks like Λγ itself"),
        ("reconstruct whole.npz -o whole.npz", "not a directory"),
        ("forward heart-lungs --mesh-size 0.025 --order 4 -o out.npz", "more than the limit"),
        ("forward head-stroke --solver bem -o out.npz", "use --solver fem"),
    ],
)
def test_errors_are_one_line_once(small, tmp_path, ranks, arguments, message):
    np.savez(tmp_path / "whole.npz", format_version=1, dtn_difference=small.dtn)
    done = cli(*arguments.split(), ranks=ranks, status=2, cwd=tmp_path)
    assert message in done.stderr and done.stderr.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["whole.npz"]


@pytest.mark.parametrize("fault", ["1 / 0", "os.kill(os.getpid(), 9)"])
def test_one_failing_rank_stops_the_others(small_file, tmp_path, fault):
    code = (
        "import os, sys; from eit3d.cli.main import main, launched_as; from eit3d.cgo import steps\n"
        f"if launched_as()[0] == 1: steps.sigma_transform = lambda *_: {fault}\nsys.exit(main())"
    )
    arguments = command("reconstruct", small_file, *FAST_FLAGS, "-o", tmp_path / "out", ranks=2, program=("-c", code))
    done = subprocess.run(arguments, input="", capture_output=True, text=True, timeout=120, env=serial_environment())
    assert done.returncode != 0 and not (tmp_path / "out").exists()
    assert fault != "1 / 0" or "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c(tmp_path, ranks):
    code = (
        "import os, signal, sys; from eit3d.cli.main import main; from eit3d.direct import search\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sample = search.sample_transform\n"
        "search.sample_transform = lambda *a: (open(f'pid-{os.getpid()}', 'w'), sample(*a))[1]\nsys.exit(main())"
    )
    arguments = ["run", "shell", "--solver", "bem", "--truncation", 14, "--grid", 41, *FAST_FLAGS, "-o", "out"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        command(*arguments, ranks=ranks, program=("-c", code)), cwd=tmp_path, env=serial_environment(), **pipes
    ) as job:
        while len(pids := [int(each.name[4:]) for each in tmp_path.glob("pid-*")]) < ranks and job.poll() is None:
            time.sleep(0.1)
        # Open MPI's launcher would not pass the signal on, but kill the ranks and drop their output.
        for pid in pids if MPI.get_vendor()[0] == "Open MPI" else [job.pid]:
            os.kill(pid, signal.SIGINT)
        _, errors = job.communicate(timeout=60)
    assert errors.count("interrupted") == 1 and "Traceback" not in errors
    assert job.returncode != 0 and not (tmp_path / "out").exists()


def test_a_foreign_launcher_is_noticed(tmp_path):
    launcher = {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"}
    assert "4 separate jobs" in cli("run", "shell", status=2, env=launcher, cwd=tmp_path).stderr


def test_the_doctor(small_file):
    lines = cli("doctor", env={"EIT3D_CACHE": str(small_file / "cache")}, status=1).stdout.splitlines()
    assert [line.split()[0] for line in lines[1:]] == ["ok"] * 9 + ["FAILED", "fix:"]


@pytest.mark.parametrize("lost", ["io/results", "study/report.py", "fem/meshing.py", "viz/diagnostics.py"])
def test_the_doctor_notices_a_missing_module(tmp_path, lost):
    """The last three are imported only when they are used."""
    package = shutil.copytree(ROOT / "eit3d", tmp_path / "eit3d", ignore=shutil.ignore_patterns("__pycache__"))
    (package / lost).rename(tmp_path / "lost")
    name = "eit3d." + lost.removesuffix(".py").replace("/", ".")
    assert name in cli(program=("-m", "eit3d.cli.integrity"), cwd=tmp_path, status=1).stderr


def test_only_rank_0_fails_at_a_bad_option():
    """Or the launcher could stop it before it has said why."""
    for rank, status in ((0, 2), (1, 0)):
        done = cli("run", "shell", "--degree", 0, status=status, env={"PMI_RANK": str(rank), "PMI_SIZE": "2"})
        assert bool(done.stderr) == bool(status)


@pytest.mark.parametrize(
    ("output", "finding"),
    [
        (
            "{0}\nmpirun has detected an attempt to run as root.\n\nAdd --allow-run-as-root.\n{0}\n",
            "refuses to run as root",
        ),
        (
            "{0}\nThere are not enough slots\navailable.\n\nAsk for fewer.\n{0}\n",
            "There are not enough slots available.",
        ),
        ("AssertionError: separate jobs\n{0}\nprterun detected a failure\n{0}\n", "AssertionError: separate jobs"),
    ],
)
def test_the_doctor_reads_open_mpis_messages(output, finding):
    assert finding in _finding(output.format("-" * 74), 1)

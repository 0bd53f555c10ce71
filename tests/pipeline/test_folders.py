"""Results, series and studies replace their own kind, and lose no file of the user's or of another job's."""

import shutil
import subprocess
import sys

import h5py
import pytest
from support import ROOT, cli

import eit3d
from eit3d import InputError
from eit3d.pipeline import folders

RUNS = ROOT / "tests" / "inputs" / "runs"
STORED = ROOT / "tests" / "stored"
QUICK = {"tank": RUNS / "jar.toml", "reference": RUNS / "empty.npz", "method": "linear", "image_mesh_size": 0.4}


@pytest.fixture(scope="module")
def result():
    return eit3d.load_result(STORED / "v3" / "baseline-result")


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setattr(folders, "_PATIENCE", 0.1)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", ["results.csv", "report.html", "study.pvd", "arrays.h5"])
def test_a_study_replaces_no_file_of_the_users(tmp_path, name, earlier):
    if earlier:
        shutil.copytree(STORED / "v3" / "study", tmp_path, dirs_exist_ok=True)
    if name == "arrays.h5":
        h5py.File(tmp_path / name, "w").close()
    else:
        (tmp_path / name).write_text("case,phantom,mine\n")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} is not part of an eit3d study"):
        eit3d.run_study(RUNS / "one.toml", tmp_path, arrays=4)
    assert contents(tmp_path) == before and (tmp_path / "cases").exists() == earlier


def test_a_study_without_arrays_leaves_a_file_of_that_name(tmp_path):
    shutil.copytree(STORED / "v3" / "study", tmp_path, dirs_exist_ok=True)
    (tmp_path / "arrays.h5").write_text("mine")
    for _ in range(2):
        assert eit3d.run_study(STORED / "v3" / "study.toml", tmp_path).reused == 1
    assert (tmp_path / "arrays.h5").read_text() == "mine"


@pytest.mark.parametrize(
    "name", ["summary.json", "slices.png", "conductivity.vtu", "scattering.npz", "uncertainty.png"]
)
def test_a_result_replaces_no_file_of_the_users(result, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name} is not part of an eit3d result"):
        eit3d.save_result(result, tmp_path, plots=False)
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize("name", ["summary.json", "features.csv", "curve.csv", "series.exo", "series.html"])
def test_a_series_replaces_no_file_of_the_users(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} is not part of an eit3d result"):
        eit3d.series(RUNS / "ball.npz", tmp_path, **QUICK)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_result_and_a_series_do_not_share_a_folder(result, tmp_path):
    with pytest.raises(InputError, match="holds a series"):
        eit3d.save_result(result, shutil.copytree(STORED / "v3" / "series", tmp_path / "series"), plots=False)
    with pytest.raises(InputError, match="holds a single result"):
        eit3d.series(RUNS / "ball.npz", shutil.copytree(STORED / "v2" / "edges-result", tmp_path / "result"), **QUICK)


def test_a_result_with_a_damaged_summary_is_replaced(result, tmp_path):
    eit3d.save_result(result, tmp_path, plots=False)
    (tmp_path / "summary.json").write_text("{")
    eit3d.save_result(result, tmp_path, plots=False)
    assert eit3d.load_result(tmp_path).truncation_radius == result.truncation_radius


@pytest.mark.parametrize("locks", [True, False])
def test_one_job_at_a_time_and_a_killed_one_leaves_nothing(result, tmp_path, monkeypatch, locks):
    def no_locks(*_):
        raise OSError(37, "No locks available")

    code = f"""
import pathlib, sys
from eit3d.pipeline.folders import output_folder
with output_folder(pathlib.Path({str(tmp_path)!r}), "series"):
    print(flush=True)
    sys.stdin.read()
"""
    if not locks:
        monkeypatch.setattr("fcntl.flock", no_locks)
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="another job is working"):
            eit3d.save_result(result, tmp_path, plots=False)
        with pytest.raises(InputError, match="another job is working"):
            eit3d.run_study(RUNS / "one.toml", tmp_path)
        assert len(list(tmp_path.iterdir())) == 1
        writer.kill()
    eit3d.save_result(result, tmp_path, plots=False)
    assert not list(tmp_path.glob(".partial-*"))


def test_what_arrives_during_the_work_is_not_replaced(result, tmp_path):
    """As from a machine whose job cannot be seen, on a file system without locks."""
    with folders.output_folder(tmp_path, "series") as folder:
        shutil.copytree(STORED / "v3" / "series", folder.stage, dirs_exist_ok=True)
        shutil.copytree(STORED / "v3" / "baseline-result", tmp_path, dirs_exist_ok=True)
        with pytest.raises(InputError, match="holds a single result"):
            folder.publish()
    assert contents(tmp_path) == contents(STORED / "v3" / "baseline-result")


def on_small_disk(folder, script):
    """Run a shell script in a `folder` that is a disk of 20 MB, of which `fill K` leaves K kB."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs unshare, and the right to make a mount namespace")
    start = f"""
        mount -t tmpfs -o size=20m tmpfs {folder} && cd {folder} || exit 77
        eit3d() {{ {sys.executable} -m eit3d "$@"; }}
        fill() {{ head -c $(( ($(df -k --output=avail . | tail -n 1) - $1) * 1024 )) /dev/zero > filler; }}
    """
    done = subprocess.run(["unshare", "-rm", "bash", "-c", start + script], capture_output=True, text=True, timeout=900)
    if done.returncode == 77:
        pytest.skip("needs the right to mount a tmpfs")
    return done


@pytest.mark.slow
def test_a_full_disk_under_the_arrays_of_a_study(tmp_path):
    study = f"eit3d study {RUNS}/two.toml --arrays 48 -o s"
    done = on_small_disk(tmp_path, f"{study} 2>&1; cp s/arrays.h5 was; fill 400; {study}; echo $?; cmp was s/arrays.h5")
    assert done.returncode == 0 and done.stdout.endswith("\n1\n")
    assert done.stderr == "eit3d: error: s: No space left on device\n"


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 200])
def test_a_full_disk_under_the_cache(tmp_path, room):
    (disk := tmp_path / "disk").mkdir()
    run = f"run shell --solver bem --degree 4 --truncation 4 --image-mesh-size 0.4 --no-plots -o {tmp_path}/out"
    done = on_small_disk(disk, f"fill {room}; EIT3D_CACHE=cache eit3d {run}")
    assert done.returncode == 0 and done.stderr.count("\n") == 1 and "No space left on device" in done.stderr
    assert eit3d.load_result(tmp_path / "out").truncation_radius == 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [37, 524])
def test_arrays_on_a_file_system_without_locks(tmp_path, number):
    """HDF5 calls the C library's flock itself."""
    (tmp_path / "f.c").write_text(f"#include <errno.h>\nint flock(int a, int b) {{ errno = {number}; return -1; }}")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", tmp_path / "f.so", tmp_path / "f.c"], check=True)
    out = shutil.copytree(STORED / "v3" / "study", tmp_path / "out")
    cli("study", STORED / "v3" / "study.toml", "--arrays", 5, "-o", out, env={"LD_PRELOAD": str(tmp_path / "f.so")})
    with h5py.File(out / "arrays.h5") as arrays:
        assert arrays["image"].shape == (1, 5, 5, 5)

"""What clusters do differently: partial starts, missing locks, batch systems and threads."""

import errno
import fcntl
import os
import pty
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from support import cli, command

import eit3d
from eit3d.runtime import parallel
from eit3d.runtime.cache import cached
from eit3d.runtime.parallel import serial_environment

SMALL = "eit3d.forward('concentric-ball', degree=2, order=1, mesh_size=0.4"
SLURM = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


def python(code, **options):
    return cli(program=("-c", code), **options)


@pytest.mark.slow
def test_all_ranks_work_together_after_one_has_worked_alone():
    code = f"""
import eit3d
from mpi4py import MPI
alone = {SMALL}, comm=MPI.COMM_SELF) if MPI.COMM_WORLD.rank == 0 else None
together = {SMALL})
assert alone is None or abs(together.dtn_difference - alone.dtn_difference).max() < 1e-10
"""
    python(code, ranks=2)


@pytest.mark.slow
@pytest.mark.parametrize("number", [errno.ENOSYS, 524])
def test_ranks_compile_side_by_side_without_locks(tmp_path, number):
    code = f"""
import eit3d, fcntl
from mpi4py import MPI
def refuse(*_): raise OSError({number}, "no locks")
fcntl.flock = refuse
norms = MPI.COMM_WORLD.gather(eit3d.operator_norm({SMALL}, comm=MPI.COMM_SELF).dtn_difference))
if norms: print(*norms)
"""
    first = python(code, ranks=2, env={"EIT3D_CACHE": str(tmp_path)}).stdout.split()
    assert len(first) == 2 and first[0] == first[1] and not list(tmp_path.glob("forms/.partial-*"))
    again = python(code, env={"EIT3D_CACHE": str(tmp_path), "CC": "false"})  # So the forms must have been kept.
    assert again.stdout.strip() == first[0]


def test_a_matlab_file_is_read_without_a_lock(tmp_path):
    with h5py.File(path := tmp_path / "d.mat", "w", userblock_size=512) as file:
        file.create_dataset("dtn_difference", data=np.eye(4) / 10).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert eit3d.load_data(path).dtn_difference[1, 1] == 0.1


def test_threads_take_turns(tmp_path):
    code = """
import eit3d
from concurrent.futures import ThreadPoolExecutor
def norm(radius):
    phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball((0, 0, 0), radius), 2)])
    return eit3d.operator_norm(eit3d.forward(phantom, degree=2, order=1, mesh_size=0.4).dtn_difference)
radii = 0.41, 0.46, 0.51, 0.56
assert list(ThreadPoolExecutor(4).map(norm, radii)) == list(map(norm, radii))
"""
    python(code)


def test_a_task_of_a_slurm_step_may_work_alone():
    python(f"import eit3d; from mpi4py import MPI; {SMALL}, comm=MPI.COMM_SELF)", env=SLURM)


def test_separate_slurm_tasks_are_refused_unless_this_is_the_interactive_one():
    variables = SLURM | {"SLURM_PTY_PORT": "1"}
    assert "4 separate jobs" in cli("info", env=variables, status=2, start_new_session=True).stderr
    ours, theirs = pty.openpty()
    code = (
        f"import os, sys; os.open({os.ttyname(theirs)!r}, os.O_RDWR); from eit3d.cli.main import main; sys.exit(main())"
    )
    assert "heart-lungs" in cli("info", env=variables, program=("-c", code), start_new_session=True).stdout
    os.close(ours)
    os.close(theirs)


def test_a_hang_up_ends_a_command_with_one_line(tmp_path):
    code = (
        "import sys, time; from eit3d.cli.main import main; from eit3d.cli import commands\n"
        "commands.execute = lambda *_: (print(flush=True), time.sleep(60)); sys.exit(main())"
    )
    environment = {name: value for name, value in serial_environment().items() if name != "UCX_DEBUG_SIGNO"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": environment}
    arguments = command("info", program=("-c", f"import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL); {code}"))
    with subprocess.Popen(arguments, **options) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGHUP)
        assert job.stdout.read().splitlines() == ["eit3d: interrupted; finished results are kept"]
    assert job.returncode == 129


def test_the_cache_drops_what_is_old_and_what_is_too_much(comm, tmp_path, monkeypatch):
    monkeypatch.setenv("EIT3D_CACHE", str(tmp_path))
    monkeypatch.setenv("EIT3D_CACHE_GB", "3e-4")  # three entries
    computed = []

    def use(*keys):
        for key in keys:
            cached(comm, "data", (key,), lambda key=key: computed.append(key) or {"x": np.zeros(10_000)})
            time.sleep(0.02)  # for the clock of the file system

    use(*"abcadacb")
    assert "".join(computed) == "abcdb" and len(list(tmp_path.glob("data/*.npz"))) == 3
    (tmp_path / "data" / "mine.npz").touch()
    for path in tmp_path.glob("data/*"):
        os.utime(path, (0, time.time() - 100 * 24 * 3600))
    use(*"ae")
    assert len(list(tmp_path.glob("data/*.npz"))) == 3 and (tmp_path / "data" / "mine.npz").exists()


@pytest.mark.parametrize(("local", "fast", "expected"), [("1", False, "ofi"), ("2", False, ""), ("1", True, "")])
def test_the_wheels_mpi_avoids_ucx_between_nodes_on_ethernet(monkeypatch, tmp_path, local, fast, expected):
    monkeypatch.setattr(os, "environ", {"PMI_SIZE": "2", "MPI_LOCALNRANKS": local})
    monkeypatch.setattr(parallel, "_FAST_NETWORKS", tmp_path)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [name])
    if fast:
        (tmp_path / "mlx5_0").mkdir()
    parallel.world(parallel.self_comm())
    assert os.environ.get("MPIR_CVAR_CH4_NETMOD", "") == expected


def test_warnings_still_show_once_dolfinx_is_loaded():
    assert "mind this" in python(f"import eit3d, warnings; {SMALL}); warnings.warn('mind this')").stderr

"""Problems that are too large for the memory, or for the user's patience."""

import numpy as np
import pytest
from support import ball, cli, gap

import eit3d
from eit3d.fem import recipe, solvers
from eit3d.runtime import resources, threads
from eit3d.runtime.cache import cache_directory


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_memory_that_is_left_is_the_least_of_the_node_and_the_job(tmp_path, line, folder, names):
    assert resources.available(tmp_path) == np.inf
    write(tmp_path, {"proc/meminfo": "MemTotal: 99 kB\nMemAvailable: 8 kB\n", "proc/self/cgroup": f"3:cpu:/\n{line}\n"})
    assert resources.available(tmp_path) == 8192
    for group, limit in (("job", 5000), ("job/step", "max")):
        files = {
            names[0]: limit,
            names[1]: 1000,
            "memory.stat": f"anon 700\n{names[2]} 100\n{names[2].replace('in', '', 1)} 200\n",
        }
        write(tmp_path / "sys/fs/cgroup" / folder / group, files)
    assert resources.available(tmp_path) == 4300


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": 150000, "cpu/job/cpu.cfs_period_us": 100000}),
    ],
)
def test_a_quota_of_cores_limits_the_threads(tmp_path, monkeypatch, comm, line, files):
    assert resources.core_quota(tmp_path) == np.inf
    write(tmp_path, {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()})
    monkeypatch.setattr(threads, "core_quota", lambda: resources.core_quota(tmp_path))
    monkeypatch.setattr(threads, "thread_count", lambda: 64)
    monkeypatch.setattr(threads, "cores_of_node", lambda _: (set(range(64)), 1))
    monkeypatch.setattr(threads, "_VARIABLES", ())
    assert resources.core_quota(tmp_path) == 1.5 and threads._share(comm) == 2


def test_running_out_of_memory_names_the_file(tmp_path):
    np.save(tmp_path / "big.npy", np.ones(208))
    code = "import sys, numpy; numpy.load = lambda *_, **__: bytearray(2**60); from eit3d.cli.main import main"
    done = cli("info", tmp_path / "big.npy", program=("-c", f"{code}; sys.exit(main())"), status=1)
    assert "big.npy: out of memory while reading it" in done.stderr


def test_what_cannot_fit_is_refused_before_meshing_on_every_rank(tmp_path):
    variables = {"EIT3D_MEMORY_GB": "2", "EIT3D_CACHE": str(tmp_path)}
    arguments = "forward", "heart-lungs", "--mesh-size", 0.04, "-o", tmp_path / "d.npz"
    assert cli(*arguments, ranks=2, status=2, env=variables).stderr.count("which has 2.0 GB free") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"degree": 64}, {"tank": "act5-box"}])
def test_or_else_once_the_mesh_is_known(monkeypatch, options):
    phantom = eit3d.load_phantom("act5-sphere" if "tank" in options else "heart-lungs")
    monkeypatch.setenv("EIT3D_MEMORY_GB", "0.1")
    with pytest.raises(eit3d.InputError, match="GB free") as caught:
        eit3d.forward(phantom, **options)
    assert {"dtn.py", "electrode_model.py"} & {each.path.name for each in caught.traceback}
    assert recipe.needed_bytes(1e5, True) > 2 * recipe.needed_bytes(1e5, False)


@pytest.mark.slow
@pytest.mark.parametrize("value", [1e-6, 1e-3, 1.001, 1e6, 2 + 1j])
def test_compressed_factors_give_the_same_data(monkeypatch, value):
    whole = eit3d.forward(phantom := ball(conductivity=value), degree=6).dtn_difference
    monkeypatch.setattr(solvers, "_COMPRESSED", 0)
    monkeypatch.setattr(solvers, "_SMALL", 0)  # Else the first solver would serve again.
    assert 0 < gap(eit3d.forward(phantom, degree=6).dtn_difference, whole) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("call", ["_mesh", "KSPSetUp"])
def test_ctrl_c_does_not_wait_for_gmsh_or_mumps(tmp_path, call):
    """The signal comes just after the library has started, and must be heeded while that is still at work."""
    code = f"""
import os, signal, threading, eit3d, mpi4py.MPI
from eit3d.fem import meshing, solvers
from eit3d.runtime.interrupts import is_busy
signal.signal(signal.SIGINT, signal.default_int_handler)
module, name = (meshing, "_mesh") if {call!r} == "_mesh" else (solvers, "_call")
original = getattr(module, name)
def interrupted(*arguments):
    setattr(module, name, original)
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    return original(*arguments)
setattr(module, name, interrupted)
try:
    eit3d.forward("heart-lungs", degree=2)
except KeyboardInterrupt:
    print(is_busy())
print(eit3d.forward("concentric-ball", degree=1, mesh_size=0.39).dtn_difference[1, 1] > 0.05)
"""
    (tmp_path / "forms").symlink_to(cache_directory("forms"))
    assert cli(program=("-c", code), env={"EIT3D_CACHE": str(tmp_path)}).stdout.split() == ["True", "True"]

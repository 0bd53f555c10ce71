"""The command `eit3d doctor`, which checks the installation.

Each check runs in a process of its own, since a broken library can crash the one that loads it.
"""

import os
import platform
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from eit3d.runtime.parallel import serial_environment
from eit3d.version import __version__

GMSH_PACKAGES = "libglu1-mesa libgl1 libgomp1 libxcursor1 libxfixes3 libxft2 libxinerama1 libxrender1"
"""The Debian packages of the system libraries that Gmsh loads, even without a display."""
RENDERING_PACKAGES = "libosmesa6"
COMPILER_PACKAGES = "gcc libc6-dev"


@dataclass(frozen=True)
class _Check:
    """A check: Python `code` that prints its finding, the number of `ranks` to run it on, and the `fix` if it fails."""

    name: str
    code: str
    fix: str
    ranks: int = 1


_CHECKS = (
    _Check(
        "package",
        "import runpy; runpy.run_module('eit3d.cli.integrity', run_name='__main__')",
        "install eit3d again, with pip install --force-reinstall --no-deps",
    ),
    _Check(
        "libraries",
        "import numpy, scipy, matplotlib, pydantic, rich, jinja2, h5py, threadpoolctl, contourpy, PIL, pyvista\n"
        "import charset_normalizer, lazy_loader\n"
        "print(f'NumPy {numpy.__version__}, SciPy {scipy.__version__}, Matplotlib {matplotlib.__version__}')",
        "install eit3d's dependencies with pip",
    ),
    _Check(
        "MPI",
        "from mpi4py import MPI\nassert MPI.COMM_WORLD.size == 2, 'mpirun started separate jobs'\n"
        "if MPI.COMM_WORLD.rank == 0: print(*MPI.Get_library_version().splitlines()[0].split()[:4], '(2 ranks tried)')",
        "use the mpirun of the MPI that mpi4py was built with",
        ranks=2,
    ),
    _Check(
        "DOLFINx",
        "import mpi4py.MPI, dolfinx, slepc4py\nfrom petsc4py import PETSc\n"
        "assert dolfinx.__version__.split('.')[:2] in (['0', '9'], ['0', '10'], ['0', '11']), 'it is not 0.9 to 0.11'\n"
        "assert PETSc.Sys.hasExternalPackage('mumps'), 'PETSc lacks MUMPS'\n"
        "assert PETSc.ScalarType(0).dtype == 'float64', 'PETSc is not built for real numbers'\n"
        "print(f'{dolfinx.__version__}, PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))} with MUMPS and SLEPc')",
        "on x86-64 Linux with glibc 2.34, pip install dolfinx-solver-real; elsewhere, see docs/install.md",
    ),
    _Check("Gmsh", "import gmsh; print(gmsh.__version__)", f"sudo apt-get install {GMSH_PACKAGES}"),
    _Check(
        "compiler",
        "import cffi, tempfile\nffi = cffi.FFI(); ffi.set_source('trial', '')\n"
        "with tempfile.TemporaryDirectory() as folder: ffi.compile(folder)\nprint('builds forms')",
        f"sudo apt-get install {COMPILER_PACKAGES} python3-dev",
    ),
    _Check(
        "rendering",
        "import eit3d, vtkmodules; from eit3d.viz import scene\n"
        "trial = scene.Scene(1, 1, (4, 0, 0), (0, 0, 0))\n"
        "trial.views[0].add_surface(scene.surface_of(eit3d.Ball((0, 0, 0), 1)), 'red', 1)\n"
        "assert trial.image()[360, 380, 1] < 100, 'the picture lacks its ball'\nprint(f'VTK {vtkmodules.__version__}')",
        f"sudo apt-get install {RENDERING_PACKAGES}",
    ),
    _Check(
        "threads",
        "import os; from eit3d.runtime.threads import thread_count\n"
        "print(f'{thread_count()} for BLAS on {os.cpu_count()} cores; ranks share them unless OMP_NUM_THREADS is set')",
        "pip install threadpoolctl",
    ),
    _Check(
        "BLAS",
        "import numpy, sys, threadpoolctl\nfound = [each['internal_api'] for each in threadpoolctl.threadpool_info()]\n"
        "assert found or sys.platform != 'linux', 'NumPy has no fast BLAS, so all will be many times slower'\n"
        "print(*found or ['that of the system'])",
        "sudo apt-get install libopenblas0-pthread",
    ),
    _Check(
        "cache",
        "import warnings, eit3d.runtime.cache\nwith warnings.catch_warnings(action='error'): "
        "print(eit3d.runtime.cache.cache_directory('forms').parent)",
        "set EIT3D_CACHE to a folder that you can write",
    ),
)


def doctor() -> int:
    """Print one line for each check, and the fix for each that fails. The status is 1 if any does."""
    print(f"eit3d {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    status = 0
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        for check, (passed, finding) in zip(_CHECKS, pool.map(_run_check, _CHECKS), strict=True):
            print(f"{'ok' if passed else 'FAILED':<7} {check.name:<10} {finding}")
            if not passed:
                print(f"{'':<18} fix: {check.fix}")
                status = 1
    return status


def _run_check(check: _Check) -> tuple[bool, str]:
    """Run a check in a new process, and return whether it passed and one line about what it found."""
    local_mpirun = Path(sys.executable).with_name("mpirun")
    launcher = (
        [str(local_mpirun) if local_mpirun.exists() else "mpirun", "-n", str(check.ranks)] if check.ranks > 1 else []
    )
    command = [*launcher, sys.executable, "-P", "-c", check.code]
    try:
        process = subprocess.run(
            command, input="", capture_output=True, text=True, timeout=120, env=serial_environment()
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, "timed out" if isinstance(error, subprocess.TimeoutExpired) else str(error)
    return process.returncode == 0, _finding(
        process.stdout if process.returncode == 0 else process.stderr, process.returncode
    )


def _finding(output: str, status: int) -> str:
    """The most telling line of a check's `output`: the last one that has a word in it.

    Open MPI frames its messages in rows of dashes. Those count only if there is no other line, and then the first
    paragraph is taken. Without any output, the exit `status` is reported.
    """
    if "allow-run-as-root" in output:
        return "Open MPI refuses to run as root; set OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
    framed = re.findall(r"(?m)^-{20,}\n(?!-)((?:.*\w.*\n)+)(?s:.*?)^-{20,}$", output)
    unframed = re.sub(r"(?ms)^-{20,}$.*?^-{20,}$", "", output)
    lines = [line for line in unframed.splitlines() if re.search(r"\w", line)]
    if lines:
        return lines[-1]
    return " ".join(framed[0].split()) if framed else f"ended with status {status}"

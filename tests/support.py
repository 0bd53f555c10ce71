"""What several test files need: outside data, subprocesses, and independent ways to compute things."""

import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j0

import eit3d
from eit3d.boundary import harmonics
from eit3d.cli.main import main
from eit3d.electrodes.protocols import scheme
from eit3d.electrodes.readings import read_from
from eit3d.geometry.domain import Domain
from eit3d.pipeline.problem import pose
from eit3d.runtime.parallel import serial_environment
from eit3d.settings import ReconstructionSettings

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = Path(os.environ.get("EIT3D_TEST_DATA", ROOT.parent / "shared" / "data"))
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

FAST = {"image_mesh_size": 0.25}
BALL_IN_RINGS = (4, -2, 1)
FAST_FLAGS = ["--image-mesh-size", "0.25", "--no-plots"]


def outside(name):
    """A file that belongs to others, and so is not part of the project."""
    if not (OUTSIDE / name).exists():
        pytest.skip(f"needs the outside data file {name}; set EIT3D_TEST_DATA to its folder")
    return OUTSIDE / name


def command(*arguments, ranks=1, program=("-m", "eit3d")):
    return [*([MPIRUN, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *program, *map(str, arguments)]


def cli(*arguments, ranks=1, status=0, env=None, program=("-m", "eit3d"), **options):
    """Run the command, and check its status and that it shows no traceback."""
    environment = {key: value for key, value in serial_environment().items() if key != "EIT3D_TRACEBACK"} | (env or {})
    done = subprocess.run(
        command(*arguments, ranks=ranks, program=program),
        input="",
        capture_output=True,
        text=True,
        timeout=900,  # only against a hang
        env=environment,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    # Open MPI's launcher has its own words on a failure, and on a rank that has gone before it could answer.
    done.stderr = re.sub(r"(?ms)^-{74}\nprterun .*?^-{74}\n", "", done.stderr)
    done.stderr = re.sub(r"(?m)^\[\S+\] PMIX ERROR: PMIX_ERR_UNREACH in file \S*/server/.*\n", "", done.stderr)
    return done


def run_here(*arguments, status=0, cwd="."):
    """Run the command within this process, as `cli` does on one rank, so that the libraries are loaded only once."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    with chdir(cwd), redirect_stdout(StringIO()) as stdout, redirect_stderr(StringIO()) as stderr:
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:  # as after --help
            code = stop.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    assert code == status, stdout.getvalue() + stderr.getvalue()
    return subprocess.CompletedProcess(arguments, code, stdout.getvalue(), stderr.getvalue())


def gap(matrix, reference):
    """The distance in the paper's norm, relative to the reference."""
    return eit3d.operator_norm(matrix - reference) / eit3d.operator_norm(reference)


def ball(center=(0.3, 0.1, -0.2), radius=0.35, conductivity=2.0, **options):
    return eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(center, radius), conductivity)], **options)


def as_read(recordings, tank, protocol="adjacent", snr=1e4):
    """Complete recordings as an instrument with this protocol would give them."""
    wanted = scheme(protocol, eit3d.load_tank(tank))
    return [eit3d.add_noise(read_from(each, wanted), snr=snr, seed=seed) for seed, each in enumerate(recordings)]


def quietly(data, **options):
    """A reconstruction, whose warnings are in its summary alone."""
    with warnings.catch_warnings(action="ignore", category=eit3d.Eit3dWarning):
        return eit3d.reconstruct(data, **options)


def off_by(feature, center):
    """Centimetres from a feature to a point in space, or in the plane."""
    return np.linalg.norm(100 * np.array(feature["position"])[: len(center)] - center)


def concentric_eigenvalues(degree, radius, conductivity):
    n = harmonics.degrees(degree)
    b = n * (conductivity - 1) * radius ** (2 * n + 1) / (n * conductivity + n + 1)
    return (2 * n + 1) * b / (1 - b)


def faddeev_by_quadrature(imaginary_zeta, degree, order=20):
    """S_ζ − S_0 from its kernel, integrated numerically over both spheres and along s."""
    points, weights = harmonics.sphere_quadrature(order)
    kappa = np.linalg.norm(imaginary_zeta)
    offsets = points[:, None] - points
    z = offsets @ imaginary_zeta / kappa
    rho = np.sqrt(np.maximum((offsets**2).sum(axis=-1) - z**2, 0))
    nodes, shares = np.polynomial.legendre.leggauss(14)
    steps = zip((nodes + 1) * kappa / 2, shares * kappa / 2, strict=True)
    kernel = -sum(share * j0(s * rho) * np.exp(-s * z) for s, share in steps) / (4 * np.pi)
    project = harmonics.solid_harmonics(points, degree) * weights
    return project @ kernel @ project.T


def exponential_by_quadrature(zeta, degree):
    points, weights = harmonics.sphere_quadrature(degree + 14)
    return harmonics.solid_harmonics(points, degree) * weights @ np.exp(1j * points @ zeta.T)


def dense_single_layer(imaginary_zeta, degree):
    """S_ζ as the mean over a circle of null vectors, with no rotation and no low rank."""
    kappa, n = np.linalg.norm(imaginary_zeta), harmonics.degrees(degree)
    a, b = np.linalg.svd(imaginary_zeta[None]).Vh[1:]
    angles = 2 * np.pi * np.arange(2 * degree + 1)[:, None] / (2 * degree + 1)
    u = exponential_by_quadrature(kappa * (a * np.cos(angles) + b * np.sin(angles)) + 1j * imaginary_zeta, degree)
    mean = (u @ u.T).real / len(angles)
    return np.diag(1 / (2 * n + 1)) - kappa * (-1.0) ** n * mean / (4 * np.pi * (n[:, None] + n + 1))


def dense_scattering(matrix, xi, zeta, solve=np.linalg.solve):
    """t by one plain solve for each pair."""
    degree = harmonics.degree_of(matrix)
    e, e_prime = exponential_by_quadrature(zeta, degree), exponential_by_quadrature(-xi - zeta, degree)
    operators = (np.eye(len(matrix)) + dense_single_layer(each.imag, degree) @ matrix for each in zeta)
    return np.array([e_prime[:, i] @ matrix @ solve(operator, e[:, i]) for i, operator in enumerate(operators)])


def problem_of(data, comm, reference=None, tank=None):
    return pose(data, reference, Domain(tank and eit3d.load_tank(tank)), ReconstructionSettings(), comm)[0]

import os

import mpi4py.MPI  # noqa: F401  # before any test module imports DOLFINx
import pytest
from hypothesis import HealthCheck, settings
from support import BALL_IN_RINGS, ball

import eit3d
from eit3d.runtime.parallel import world
from eit3d.runtime.startup import tune_process

# Open MPI would refuse more ranks than cores.
os.environ["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"  # noqa: SIM112
tune_process()
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests neither read the user's cache nor add to it. Workers share theirs."""
    own = tmp_path_factory.getbasetemp()
    os.environ["EIT3D_CACHE"] = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache")


@pytest.fixture(scope="session")
def comm():
    return world()


@pytest.fixture(scope="session")
def heart_lungs():
    """Exact data at N = 25."""
    return eit3d.forward("heart-lungs", solver="bem")


@pytest.fixture(scope="session")
def small(heart_lungs):
    """The same at N = 12, which is quick to work with."""
    return eit3d.BoundaryData(heart_lungs.dtn_difference[:169, :169])


@pytest.fixture(scope="session")
def small_file(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "small.npz"
    eit3d.save_data(small, path)
    return path


@pytest.fixture(scope="session")
def tank_file(tmp_path_factory):
    """A cylinder with two rings of rectangles and a disc on each end."""
    path = tmp_path_factory.mktemp("tank") / "cylinder.toml"
    path.write_text("""
        shape = "cylinder"
        units = "cm"
        radius = 8
        height = 12
        background = 0.2
        contact_impedance = 0.005
        electrode = [
            { ring = 8, z = -3, size = [4.5, 4] },
            { ring = 8, z = 3, size = [4.5, 4] },
            { centers = [[0, 0, 6], [0, 0, -6]], radius = 4 },
        ]
    """)
    return path


@pytest.fixture(scope="session")
def rings(tmp_path_factory):
    """A cylinder with two rings of 16 small electrodes."""
    path = tmp_path_factory.mktemp("tank") / "rings.toml"
    path.write_text("""
        shape = "cylinder"
        units = "cm"
        radius = 10
        height = 16
        background = 0.2
        electrode = [{ ring = 16, z = -3, radius = 0.7 }, { ring = 16, z = 3, radius = 0.7 }]
    """)
    return path


@pytest.fixture(scope="session")
def in_rings(rings):
    """All voltages with a conductive ball of radius 2 cm at `BALL_IN_RINGS`, and without it."""
    phantoms = ball(BALL_IN_RINGS, 2, 1.0, background=0.2, units="cm"), "homogeneous"
    return [eit3d.forward(each, tank=rings) for each in phantoms]

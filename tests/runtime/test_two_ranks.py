"""No command hangs on two ranks, with an empty cache or with one whose locks are taken."""

import shutil
from contextlib import ExitStack

import pytest
from support import cli

import eit3d
from eit3d.runtime.atomic import locked
from eit3d.runtime.cache import cache_directory

pytestmark = pytest.mark.slow

IN_TURN = """
import os, shlex, sys
from eit3d.cli.main import main
for number, line in enumerate(sys.argv[1:]):
    os.environ["EIT3D_CACHE"] = f"cache-{number}"
    assert main(shlex.split(line)) == 0, line
"""
IMAGE = "--truncation 4 --directions 1 --image-mesh-size 0.4 --no-plots"
BALL = "off-center-ball --degree 4 --mesh-size 0.4"
TANK = "--tank tank.toml"
COMMANDS = {
    "ball": [
        f"run {BALL} --order 2 {IMAGE} -o fem",
        f"run {BALL} --solver bem {IMAGE} -o bem",
        "mesh off-center-ball --mesh-size 0.4 -o ball.msh",
        f"forward {BALL} --order 2 -o fem.npz",
        f"forward {BALL} --solver bem -o bem.npz",
        "noise bem.npz --noise 1e-3 -o noisy.npz",
        "info noisy.npz",
        "show noisy.npz -o data.png",
        f"reconstruct noisy.npz {IMAGE} --refine objects -o out",
        "study study.toml -o study",
        "plot out",
    ],
    "tank": [
        f"run off-center-ball {TANK} --mesh-size 0.4 {IMAGE} -o out",
        f"mesh off-center-ball {TANK} --mesh-size 0.4 -o tank.msh",
        f"forward off-center-ball {TANK} --mesh-size 0.4 --protocol adjacent -o data.npz",
        f"forward homogeneous {TANK} --mesh-size 0.4 --protocol adjacent -o empty.npz",
        f"info data.npz {TANK}",
        f"show {TANK} -o tank.png",
        f"reconstruct data.npz --reference empty.npz {TANK} {IMAGE} -o again",
        f"series data.npz --reference empty.npz {TANK} {IMAGE} --full -o film",
    ],
}
SMALL_TANK = """
shape = "cylinder"
units = "cm"
radius = 8
height = 12
electrode = [{ ring = 4, z = -3, size = [7, 4] }, { ring = 4, z = 3, angle = 45, size = [7, 4] }]
"""
STUDY = 'phantoms = "off-center-ball"\nsolver = "bem"\ndegree = 4\ntruncation = 4\nimage_mesh_size = 0.4'


@pytest.mark.parametrize("domain", COMMANDS)
def test_every_command_with_an_empty_cache(tmp_path, domain):
    """Each has a cache of its own. They share only the forms that they compile, which the first one lacks too."""
    (tmp_path / "tank.toml").write_text(SMALL_TANK)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "forms").mkdir()
    for number in range(len(COMMANDS[domain])):
        (tmp_path / f"cache-{number}").mkdir()
        (tmp_path / f"cache-{number}" / "forms").symlink_to(tmp_path / "forms")
    cli(*COMMANDS[domain], ranks=2, program=("-c", IN_TURN), cwd=tmp_path)
    assert eit3d.load_result(tmp_path / "out").summary["ranks"] == 2


def test_a_run_after_a_study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "forms").symlink_to(cache_directory("forms"))
    code = """
import eit3d
eit3d.run_study("study.toml", "study")
print(eit3d.run("off-center-ball", solver="bem", degree=4, truncation=4, image_mesh_size=0.3).summary["ranks"])
"""
    done = cli(ranks=2, program=("-c", code), cwd=tmp_path, env={"EIT3D_CACHE": str(tmp_path)})
    assert done.stdout.replace("\n", "") == "22"


def test_ranks_wait_for_no_lock(tmp_path, monkeypatch):
    """This process holds them all, as a rank might that works alone before it joins the others."""
    options = {"degree": 2, "order": 1, "mesh_size": 0.4}
    monkeypatch.setenv("EIT3D_CACHE", str(tmp_path))
    alone = eit3d.operator_norm(eit3d.forward("concentric-ball", **options).dtn_difference)
    locks = [*tmp_path.glob("meshes/*.lock"), tmp_path / "forms" / "lock"]
    assert len(locks) == 2
    shutil.rmtree(tmp_path / "meshes")
    (tmp_path / "meshes").mkdir()
    code = f"import eit3d; data = eit3d.forward('concentric-ball', **{options})\n"
    code += "print(f'{eit3d.operator_norm(data.dtn_difference)} ')"
    with ExitStack() as stack:
        assert all(stack.enter_context(locked(each)) for each in locks)
        printed = cli(ranks=2, program=("-c", code)).stdout.split()
    assert list(map(float, printed)) == pytest.approx([alone] * 2)

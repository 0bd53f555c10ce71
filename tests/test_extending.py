"""docs/develop.md is right: in a copy of the package, one file is enough for each kind of addition."""

import json
import re
import shutil

import numpy as np
import pytest
from support import FAST_FLAGS, ROOT, cli

import eit3d

pytestmark = pytest.mark.slow

CONE = '''
@dataclass(frozen=True)
class Cone(Shape):
    """A cone that has lost its upper half."""

    center: Vector
    size: float

    unit_solid = ("Cone", 0, 0, -1, 0, 0, 2, 1, 0.5)

    @property
    def half_widths(self):
        return np.full(3, self.size)

    def _unit_level(self, local):
        return np.maximum(np.abs(local[..., 2]), (4 * np.hypot(local[..., 0], local[..., 1]) + local[..., 2]) / 3)

    def _unit_farthest(self, directions):
        top = 4 * directions[:, 2] > np.hypot(*directions[:, :2].T)
        return np.column_stack([unit(directions[:, :2]) * np.where(top, 0.5, 1)[:, None], np.where(top, 1, -1)])


SHAPES["cone"] = Cone
'''
FORMAT = """
import numpy as np
from eit3d.boundary.data import BoundaryData
SUFFIXES = (".diagonal",)
def read(source): return BoundaryData(np.diag(np.loadtxt(source.path)))
"""
NOISE = """
import numpy as np
BY_PATTERN = True
def deviations(values): return 1.0 * (np.arange(values.shape[1]) == 2)
"""
RULE = """
from eit3d.cgo.choice import Choice
ADAPTIVE = False
def choose(evidence): return Choice(len(evidence.matrix) ** 0.5, "it is N + 1")
"""


@pytest.fixture
def extended(tmp_path):
    """Adds text to the file that the manual names for a kind of addition, and gives a command that uses the copy."""
    shutil.copytree(ROOT / "eit3d", tmp_path / "eit3d")

    def extend(kind, name, text):
        (path,) = re.findall(rf"(?m)^\| {kind} \| `([^`]+)` \|", (ROOT / "docs" / "develop.md").read_text())
        with (tmp_path / "eit3d" / path.replace("NAME", name)).open("a") as file:
            file.write(text)
        return lambda *arguments: cli(*arguments, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)})

    return extend


def test_a_shape(extended, tmp_path):
    (tmp_path / "p.toml").write_text('[[inclusion]]\nshape="cone"\ncenter=[0.1,0,0]\nsize=0.3\nconductivity=1.001')
    command = extended("A shape", "", CONE)
    command("forward", "p.toml", "--degree", 4, "--mesh-size", 0.25, "--order", 2, "-o", "d.npz")
    volume = np.pi * 0.3**3 * 2 / 3 * (1 + 0.5 + 0.25)
    weak = eit3d.load_data(tmp_path / "d.npz").dtn_difference[1, 1]
    assert weak == pytest.approx(0.001 * volume * 3 / (4 * np.pi), rel=0.01)
    command("reconstruct", "d.npz", "--truth", "p.toml", "--truncation", 3, "--image-mesh-size", 0.25, "-o", "out")
    assert len(json.loads((tmp_path / "out" / "summary.json").read_text())["pictures"]) == 4


def test_a_file_format_and_a_noise_model(extended, tmp_path):
    np.savetxt(tmp_path / "d.diagonal", [0, 0.1, 0.2, 0.3])
    extended("A file format", "diagonal", FORMAT)
    command = extended("A noise model", "third", NOISE)
    command("noise", "d.diagonal", "--noise", 0.01, "--noise-model", "third", "-o", "n.npz")
    noise = eit3d.load_data(tmp_path / "n.npz").dtn_difference - np.diag([0, 0.1, 0.2, 0.3])
    assert noise.any(axis=0).tolist() == [False, False, True, False]


def test_a_rule(extended, small_file, tmp_path):
    command = extended("A rule for M", "degree", RULE)
    done = command("reconstruct", small_file, "--truncation", "degree", "--directions", 1, *FAST_FLAGS, "-o", "out")
    assert "13, because it is N + 1" in done.stdout

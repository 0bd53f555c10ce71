"""What a release's own code read correctly of some generated files is still read, with the same values."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest
import spellings
from fuzzing import TRIES
from support import ROOT, cli

RELEASES = {1: "945225e", 2: "c7d319e"}


def is_right(found, meant):
    return (
        isinstance(found, list)
        and None not in found
        and len(found) == len(meant)
        and np.allclose(found, meant, 1e-9, 0)
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spellings")
    meanings = spellings.write(folder, 6 * TRIES, os.environ.get("EIT3D_SEED", "0"))
    return folder, meanings, {name: spellings.read(folder / name) for name in meanings}


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_what_a_release_read_correctly(files, release, tmp_path):
    command = ["git", "-C", ROOT, "archive", "-o", tmp_path / "release.tar", RELEASES[release], "eit3d"]
    if not shutil.which("git") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs git, and the project's history")
    shutil.unpack_archive(tmp_path / "release.tar", tmp_path, filter="data")
    folder, meanings, today = files
    program = shutil.copy(spellings.__file__, tmp_path)  # Beside it, the release comes first on Python's path.
    version = cli(program=("-c", "import eit3d; print(eit3d.__version__)"), cwd=tmp_path).stdout.strip()
    then = json.loads(cli(folder, program=(program,), cwd=tmp_path).stdout)
    promised = [name for name, meant in meanings.items() if is_right(then[name], meant)]
    assert version == {1: "0.1.0", 2: "0.6.0"}[release] and len(promised) > len(meanings) / 3
    assert {folder / name: today[name] for name in promised if not is_right(today[name], meanings[name])} == {}

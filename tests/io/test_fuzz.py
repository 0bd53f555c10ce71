"""Whatever happens to a file, reading it gives a record or an InputError."""

import shutil
from contextlib import suppress

import pytest
from fuzzing import EDITS, TRIES, damaged
from hypothesis import given, settings
from support import ROOT

import eit3d
from eit3d.electrodes.readings import BareReadings
from eit3d.study.definition import Study, load_study

STORED = ROOT / "tests" / "stored" / "v1"
DATA = (eit3d.BoundaryData, eit3d.ElectrodeData, eit3d.Readings, BareReadings)
READERS = {
    "phantom.toml": (eit3d.load_phantom, eit3d.Phantom),
    "tank.toml": (eit3d.load_tank, eit3d.Tank),
    "electrodes.csv": (lambda path: eit3d.load_tank(path.with_name("tank.toml")), eit3d.Tank),
    "study.toml": (load_study, Study),
    "boundary.npz": (eit3d.load_data, DATA),
    "electrodes.npz": (eit3d.load_data, DATA),
    "dnmap.dat": (eit3d.load_data, DATA),
    "readings.csv": (eit3d.load_data, DATA),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(STORED, tmp_path_factory.mktemp("fuzz") / "v1")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
@pytest.mark.parametrize("name", READERS)
@settings(max_examples=TRIES)
@given(EDITS)
def test_damaged_files(folder, name, edits):
    original = (STORED / name).read_bytes()
    read, record = READERS[name]
    try:
        (folder / name).write_bytes(damaged(original, edits))
        with suppress(eit3d.InputError):
            assert isinstance(read(folder / name), record)
    finally:
        (folder / name).write_bytes(original)

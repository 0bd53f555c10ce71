"""A fault leaves no half-written result, and spares the earlier one."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import FAST, FAST_FLAGS, cli

import eit3d
from eit3d.errors import message_of
from eit3d.io.results import result_files
from eit3d.runtime import cache
from eit3d.runtime.atomic import locked
from eit3d.viz import slices


@pytest.fixture(scope="module")
def results(small):
    return [eit3d.reconstruct(small, truncation=radius, directions=1, **FAST) for radius in (5, 6)]


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()], ids=repr)
def test_a_fault_while_saving(results, tmp_path, monkeypatch, fault):
    eit3d.save_result(results[0], tmp_path, plots=False)
    before = contents(tmp_path)

    def fail(*_):
        raise fault

    monkeypatch.setattr(result_files, "write_summary", fail)
    with pytest.raises(type(fault)):
        eit3d.save_result(results[1], tmp_path, plots=False)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_file_that_cannot_grow(results, small_file, tmp_path):
    eit3d.save_result(results[0], tmp_path, plots=False)
    before = contents(tmp_path)
    code = (
        "import resource, sys, mpi4py.MPI; from eit3d.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (30000, 30000)); sys.exit(main())"
    )
    done = cli(
        "reconstruct", small_file, "-o", tmp_path, "--truncation", 6, *FAST_FLAGS, program=("-c", code), status=1
    )
    assert done.stderr == f"eit3d: error: {tmp_path}: File too large\n"
    assert contents(tmp_path) == before


def test_saving_replaces_the_result_and_nothing_else(results, tmp_path):
    eit3d.save_result(results[0], tmp_path, plots=False)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "slices.png").write_text("of the earlier result")
    eit3d.save_result(results[1], tmp_path, plots=False)
    assert set(contents(tmp_path)) == {"conductivity.vtu", "scattering.npz", "summary.json", "notes.txt"}
    assert eit3d.load_result(tmp_path).truncation_radius == 6


def test_failed_pictures_cost_no_numbers(results, tmp_path, monkeypatch):
    monkeypatch.setattr(slices, "draw_slices", lambda _: 1 / 0)
    monkeypatch.setattr("sys.executable", shutil.which("false"))
    with pytest.warns(eit3d.Eit3dWarning, match="could not be drawn"):
        eit3d.save_result(results[0], tmp_path)
    saved = eit3d.load_result(tmp_path)
    assert np.array_equal(saved.conductivity, results[0].conductivity)
    assert saved.summary["pictures"] == ["diagnostics.png", "uncertainty.png"] and len(saved.warnings) == 2


def test_the_cache_computes_once_and_mends_itself(comm):
    calls = []

    def fetch(key="a"):
        return cache.cached(comm, "trial", (key,), lambda: calls.append(key) or {"x": np.arange(900.0)})["x"]

    assert np.array_equal(fetch(), fetch()) and calls == ["a"]
    (entry,) = cache.cache_directory("trial").glob("*.npz")
    damaged = bytearray(entry.read_bytes())
    damaged[4000] ^= 1
    entry.write_bytes(damaged)
    with pytest.warns(eit3d.Eit3dWarning, match="damaged"):
        assert np.array_equal(fetch(), np.arange(900.0))
    fetch(), fetch("b")
    assert calls == ["a", "a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["killed compiler", "truncated library"])
def test_compiled_forms_recover(results, small_file, tmp_path, damage):
    copy, forms = tmp_path / "cache", cache.cache_directory("forms")
    with locked(forms / "lock"):  # The other worker may be compiling.
        shutil.copytree(forms, copy / "forms")
    for path in Path(copy, "forms").glob("*.cached" if damage == "killed compiler" else "*.so"):
        path.unlink() if damage == "killed compiler" else path.write_bytes(path.read_bytes()[:5000])
    cli(
        "reconstruct",
        small_file,
        "-o",
        tmp_path,
        "--truncation",
        5,
        "--directions",
        1,
        *FAST_FLAGS,
        env={"EIT3D_CACHE": str(copy)},
    )
    np.testing.assert_allclose(eit3d.load_result(tmp_path).conductivity, results[0].conductivity)


@pytest.mark.slow
def test_a_home_that_cannot_be_written(small_file, tmp_path):
    environment = {"HOME": str(small_file / "home"), "EIT3D_CACHE": "", "XDG_CACHE_HOME": ""}
    done = cli("reconstruct", small_file, "-o", tmp_path, "--truncation", 5, *FAST_FLAGS, env=environment)
    assert done.stderr.count("\n") == 1 and "set EIT3D_CACHE" in done.stderr


def test_the_truth_stays_within_its_range(small, tmp_path):
    result = eit3d.reconstruct(small, truth="random-wide-1", truncation=3, **FAST)
    eit3d.save_result(result, tmp_path, plots=False)
    exact, stored = result.phantom.conductivity(result.points), eit3d.load_result(tmp_path)
    assert np.array_equal(stored.truth, exact) and np.array_equal(result.truth, exact)
    grid = stored.sample_grid(40, field="truth")[3]
    assert (np.nanmin(grid), np.nanmax(grid)) == (exact.min(), exact.max())
    between = stored.mesh.sample(pyvista.read(tmp_path / "conductivity.vtu")["truth"])
    assert (
        exact.min() - 1e-12 <= between.min() and between.max() <= exact.max() + 1e-12 < stored.mesh.sample(exact).max()
    )


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        ("give --noise or --snr", "give `noise` or `snr`"),
        ("use --solver fem, or raise --mesh-size.", 'use `solver="fem"`, or raise `mesh_size`.'),
        ("--no-plots; consider --real", "`plots=False`; consider `real=True`"),
        (
            "a--b.csv, --x.csv and '--y': see `eit3d series --help`",
            "a--b.csv, --x.csv and '--y': see `eit3d series --help`",
        ),
    ],
)
def test_python_names_options_as_it_spells_them(message, in_python):
    assert str(error := eit3d.InputError(message)) == in_python and message_of(error) == message

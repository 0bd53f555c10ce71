import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from support import ball, gap, outside

import eit3d
from eit3d import BoundaryData, InputError

RANDOM = np.random.default_rng(0)
CURRENTS = np.eye(4)[:, :3] - np.eye(4)[:, 1:]
VOLTAGES = RANDOM.normal(size=(4, 3, 5))


@given(st.integers(1, 5), st.integers(0, 99), st.sampled_from([".npz", ".dat"]))
def test_boundary_data_round_trips(tmp_path, degree, seed, suffix):
    matrix = 0.01 * np.random.default_rng(seed).normal(size=((degree + 1) ** 2,) * 2)
    eit3d.save_data(BoundaryData(matrix), tmp_path / f"d{suffix}")
    np.testing.assert_allclose(eit3d.load_data(tmp_path / f"d{suffix}").dtn_difference, matrix, rtol=0, atol=1e-13)


def test_background_and_noise_are_kept(tmp_path):
    data = eit3d.add_noise(eit3d.forward(ball(background=3), solver="bem", degree=2), 1e-3)
    eit3d.save_data(data, tmp_path / "d.npz")
    again = eit3d.load_data(tmp_path / "d.npz")
    assert (again.background, again.noise_level, again.provenance["noise"]) == (
        3,
        data.noise_level,
        data.provenance["noise"],
    )
    with pytest.warns(eit3d.Eit3dWarning, match="divided by 3"):
        eit3d.save_data(data, tmp_path / "d.dat")


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("e", "D"),
        lambda text: text.replace(".", ","),
        lambda text: text.replace(" ", ";").replace(".", ","),
        lambda text: text.replace(" ", ","),
        lambda text: text.replace(" ", ", "),
        lambda text: "My map\n\n" + text.replace("\n", " \r\n\r\n"),
        str.rstrip,
    ],
)
def test_variants_of_a_dnmap(tmp_path, respell):
    matrix, path = 0.01 * RANDOM.normal(size=(9, 9)), tmp_path / "d.DAT"
    eit3d.save_data(BoundaryData(matrix), path)
    path.write_text(respell(path.read_text()), "utf-16")
    np.testing.assert_allclose(eit3d.load_data(path).dtn_difference, matrix, atol=1e-13)


def test_bad_dnmaps(tmp_path):
    eit3d.save_data(BoundaryData(np.zeros((9, 9))), path := tmp_path / "d.dat")
    text = path.read_text()
    for bad, message in [
        (text[:-6], "truncated"),
        (text[:1000], "truncated"),
        (text.replace("2", "2 complex", 1), "18 numbers where N needs 36"),
        (text.replace("2", "5000", 1), "from 1 to 64"),
        ("2\n" + ("nan " * 18 + "\n") * 18, "every entry .* is NaN, so the run that wrote it failed"),
        ("11 9.0\n1 2 3 4 5\n", "not a dnmap file"),
    ]:
        path.write_text(bad)
        with pytest.raises(InputError, match=message):
            eit3d.load_data(path)


def test_the_authors_files(heart_lungs):
    theirs = eit3d.load_data(outside("creitive/heart_lungs_n10.dat")).dtn_difference
    assert gap(theirs[:4, :4], heart_lungs.dtn_difference[:4, :4]) < 1e-3
    assert gap(theirs, heart_lungs.dtn_difference[:121, :121]) < 0.05
    assert eit3d.load_data(outside("creitive/shell_n10.dat")).degree == 10
    with pytest.raises(InputError, match="NaN"):
        eit3d.load_data(outside("creitive/all_nan_n10.dat"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"format_version": 4}, "format_version is 4.*upgrade"),
        ({"format_version": "one"}, "whole number"),
        ({"dtn_difference": np.zeros((10, 10))}, r"side \(N\+1\)²"),
        ({"dtn_difference": np.diag([0, 0, np.nan, 0])}, r"NaN.*\(3, 3\)"),
        ({"dtn_difference": np.zeros((4, 4), bool)}, "must hold numbers"),
        ({"dtn_difference": np.diag([0, 1, 1, 1.0])}, "subtract n"),
        ({"dtn_difference": np.array([{}])}, "not a readable"),
        ({"background": -1}, "background must be positive"),
    ],
)
def test_bad_archives(tmp_path, arrays, message):
    np.savez(tmp_path / "d.npz", **{"format_version": 1, "dtn_difference": np.zeros((4, 4))} | arrays)
    with pytest.raises(InputError, match=f"d.npz: .*{message}"):
        eit3d.load_data(tmp_path / "d.npz")


@pytest.mark.parametrize(("degree", "radius", "conductivity"), [(3, 0.9, 4), (5, 0.9, 4), (10, 0.95, 4), (25, 0.99, 3)])
def test_a_strong_difference_is_not_taken_for_the_whole_map(degree, radius, conductivity):
    data = eit3d.forward(ball((0, 0, 0), radius, conductivity), solver="bem", degree=degree)
    assert data.check_is_difference() is None


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "d.npz", "w") as archive, archive.open("dtn_difference.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (40000, 40000)})
    with pytest.raises(InputError, match=r"unpacks to 11\.9 GiB"):
        eit3d.load_data(tmp_path / "d.npz")


def write_hdf5(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: values.T for name, values in arrays.items()})


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.mat", scipy.io.savemat), ("a.mat", write_hdf5), ("a.npz", lambda path, arrays: np.savez(path, **arrays))],
)
def test_measurements_in_archives(tmp_path, name, write):
    write(path := tmp_path / name, {"Current_Patterns": CURRENTS, "frame_voltage": VOLTAGES})
    assert np.array_equal(eit3d.load_data(path, frames="1-2, 5").voltages, VOLTAGES[:, :, [0, 1, 4]])
    with pytest.raises(InputError, match="from 1 to 5"):
        eit3d.load_data(path, frames="3-6")
    write(path, {"I": CURRENTS, "U": VOLTAGES[..., 0]})
    assert np.array_equal(eit3d.load_data(path, current_key="I", voltage_key="U").currents, CURRENTS)
    with pytest.raises(InputError, match="only I, U; name one with `voltage_key`"):
        eit3d.load_data(path)


def test_measurements_in_csv(tmp_path):
    rows = [
        f"{f + 1};{e + 1};{p + 1};{1e3 * CURRENTS[e, p]};{VOLTAGES[e, p, f]}".replace(".", ",")
        for e, p, f in RANDOM.permutation(list(np.ndindex(VOLTAGES.shape)))
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(["Frame;Electrode;Pattern;Current (mA);Voltage [V]", *rows]))
    data = eit3d.load_data(path)
    assert np.array_equal(data.voltages, VOLTAGES) and np.array_equal(data.currents, CURRENTS)
    path.write_text(path.read_text().rsplit("\n", 1)[0])
    with pytest.raises(InputError, match="missing or repeated"):
        eit3d.load_data(path)

    np.savetxt(path, np.vstack(VOLTAGES.transpose(2, 0, 1)), delimiter=",")
    np.savetxt(tmp_path / "currents.csv", CURRENTS, delimiter=",")
    assert np.array_equal(eit3d.load_data(path, currents=tmp_path / "currents.csv").voltages, VOLTAGES)
    path.write_text("electrode,a,b,c\n" + "".join(f"{number},1,2,3\n" for number in (1, 3, 2, 4)))
    with pytest.raises(InputError, match="sort the rows"):
        eit3d.load_data(path, currents=tmp_path / "currents.csv")


def test_an_infinite_current_in_a_table(tmp_path):
    (tmp_path / "a.csv").write_text("pattern,electrode,current,voltage\n1,1,1e999,1\n1,2,-1,-1\n")
    with pytest.raises(InputError, match="infinite"):
        eit3d.load_data(tmp_path / "a.csv")

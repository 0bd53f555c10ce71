"""Each instrument's format, on small files that are written here."""

import struct
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from fuzzing import EDITS, TRIES, damaged
from hypothesis import given, settings

import eit3d
from eit3d import InputError, Readings
from eit3d.electrodes.protocols import Layout
from eit3d.electrodes.readings import BareReadings
from eit3d.io.data_file import load_protocol

PAIRS = np.array([[1, 2, 3, 4], [1, 2, 4, 5], [2, 3, 5, 1]])
VOLTS = np.array([-0.5, -0.25, 0.125])
EXPECTED = Readings.from_pairs(PAIRS, VOLTS, 2e-3)

TEXTS = {
    "volts.csv": "a,b,m,n,Voltage (mV),Current [mA]\n1,2,3,4,-500,2\n1,2,4,5,-250,2\n2,3,5,1,125,2\n",
    "typed.txt": "Tank 2, currents in mA\n# a;b;m;n;U;unit;I;valid\n1;2;3;4;-500 000,0;µV;2;1\n"
    "1;2;4;5;-0,25;V;2;1\n2;3;5;1;125 mV;;2;1\n",
    "ohms.txt": "M\tN\tA\tB\tresistance\n3\t4\t1\t2\t-250\n4\t5\t1\t2\t-125\n5\t1\t2\t3\t62,5\n",
    "unified.dat": "5# sensors\n#x y\n0 0\n1 0\n2 0\n3 0\n4 0\n3# data\n#a b m n u/mV i/mA r\n"
    "1 2 3 4 -500 2 0\n1 2 4 5 -250 2 0\n2 3 5 1 125 2 0\n0\n",
    "unified.ohm": "# a title\n5\n0 0 0\n1 0 0\n2 0 0\n3 0 0\n4 0 0\n3\n# c1 c2 p1 p2 rhoa k\n"
    "1 2 3 4 500 -2\n1 2 4 5 250 -2\n2 3 5 1 125 2\n",
    "resipy-2d.dat": "3\n1 3 4 1 2 -250.0\n2 4 5 1 2 -125.0\n3 5 1 2 3 62.5\n",
    "resipy-3d.dat": "3\n1 1 3 1 4 1 1 1 2 -250\n2 1 4 1 5 1 1 1 2 -125\n3 1 5 1 1 1 2 1 3 62.5\n",
}


def assert_same(data, expected=EXPECTED):
    """The same pairs and resistances, whatever the current."""
    one, other = (np.abs(each.drive).sum(axis=1, keepdims=True) for each in (data, expected))
    np.testing.assert_allclose(data.drive / one, expected.drive / other)
    np.testing.assert_allclose(data.values / one, expected.values / other)
    assert np.array_equal(data.sense, expected.sense) and not data.relative


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_text_formats(tmp_path, name, encoding, newline):
    (tmp_path / name).write_text(TEXTS[name], encoding, newline=newline)
    assert_same(eit3d.load_data(tmp_path / name))


@pytest.mark.parametrize("name", [each for each in TEXTS if each.endswith((".dat", ".ohm"))])
def test_a_missing_row_is_noticed(tmp_path, name):
    (tmp_path / name).write_text(
        "".join(TEXTS[name].removesuffix("0\n" * name.startswith("unified.d")).splitlines(True)[:-1])
    )
    with pytest.raises(InputError, match="truncated"):
        eit3d.load_data(tmp_path / name)


def test_resipy_names_the_columns_that_it_cannot_tell_apart(tmp_path):
    (tmp_path / "p.dat").write_text(TEXTS["resipy-3d.dat"].replace("\n", " 0.1\n").replace(" 0.1", "", 1))
    with pytest.warns(eit3d.Eit3dWarning, match="column 10 is read as the resistance"):
        assert_same(eit3d.load_data(tmp_path / "p.dat"))


def test_resipy_strings(tmp_path):
    (tmp_path / "p.dat").write_text("3\n1 2 1 2 2 1 1 1 2 -250\n2 2 2 2 3 1 1 1 2 -125\n3 2 3 1 1 1 2 2 1 62.5\n")
    with pytest.raises(InputError, match=r"elec\.csv.*several strings"):
        eit3d.load_data(tmp_path / "p.dat")
    (tmp_path / "elec.csv").write_text("label,x\n1 1,0\n1 2,0\n2 1,0\n2 2,0\n2 3,0\n")
    assert_same(eit3d.load_data(tmp_path / "p.dat"))


def test_frames_and_gaps_in_a_table(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "frame,a,b,m,n,voltage,current\n7,1,2,3,4,1,1\n7,2,3,4,1,,1\n9,2,3,4,1,6,2\n9,1,2,4,5,nan,1\n"
    )
    np.testing.assert_array_equal(eit3d.load_data(path).values, [[1, np.nan], [np.nan, 3], [np.nan, np.nan]])
    assert eit3d.load_data(path, frames="9").values[1].tolist() == [3]
    for text, message in [("a,b,m,n,voltage (mA)\n1,2,3,4,5", "no voltage"), ("a,b,m,n,rho\n1,2,3,4,5", "rho")]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            eit3d.load_data(path)
    path.write_text("1,2,3,4\n1,2,4,5\n2,3,5,1\n")
    assert np.array_equal(load_protocol(path).sense, EXPECTED.sense)


def test_readings_round_trip(tmp_path):
    data = Readings(
        EXPECTED.drive, EXPECTED.sense, [[1j, np.nan], [2, 3], [4, 5]], [0, 0.5], 1e-3, True, True, {"a": 1}
    )
    eit3d.save_data(data, tmp_path / "r.npz")
    np.testing.assert_equal(vars(eit3d.load_data(tmp_path / "r.npz")), vars(data))
    assert np.load(tmp_path / "r.npz")["format_version"] == 3
    assert eit3d.load_data(tmp_path / "r.npz", frames="2").times.tolist() == [0.5]
    scipy.io.savemat(tmp_path / "r.mat", {"drive": EXPECTED.drive, "sense": EXPECTED.sense, "readings": VOLTS})
    assert_same(eit3d.load_data(tmp_path / "r.mat"))


def sciospec(number, drives=((1, 2), (2, 3), (3, 4), (4, 1)), mode=1):
    header = [
        "2",
        "x",
        f"2025.02.12. 13:20:0{number % 10}.500",
        "1e3",
        "2e3",
        "1",
        "2",
        "0.005",
        "20",
        "0",
        "1",
        "1",
        mode,
        1,
        1,
    ]
    header += ["MeasurementChannels: 1,2,3,4", "MeasurementChannelsIndependentFromInjectionPattern: 1,2,3,4,5,6"]
    rows = [[f"{a} {b}", "\t".join(f"{number + a + k / 10}\t{-k}" for k in range(6)), "9 " * 12] for a, b in drives]
    return "\n".join(map(str, [18, *header, *(line for row in rows for line in row)])) + "\n"


def test_sciospec_folders(tmp_path):
    for number in (1, 2, 15):
        (tmp_path / f"setup_{number:05}.eit").write_text(sciospec(number))
    (tmp_path / "setup.setUp").write_text("not a frame")
    data = eit3d.load_data(tmp_path)
    assert data.times.tolist() == [0, 1, 4] and data.drive[4].tolist() == [0, 0.005, -0.005, 0]
    assert data.sense[5].tolist() == [0, 1, 0, 0] and data.values[5].tolist() == [3.1 - 1j, 4.1 - 1j, 17.1 - 1j]
    assert eit3d.load_data(tmp_path, frames="2-15").values[0].tolist() == [3, 16]
    assert (eit3d.load_data(tmp_path, frequency=2e3).values == 9 + 9j).all()
    with pytest.raises(InputError, match="no frame 3; the next one is 15"):
        eit3d.load_data(tmp_path, frames="3")
    (tmp_path / "setup_00016.eit").write_text(sciospec(16, mode=2))
    assert eit3d.load_data(tmp_path, frames="16").sense[3].tolist() == [-1, 0, 0, 1]
    with pytest.raises(InputError, match=r"setup_00016\.eit: its drives or pairs differ"):
        eit3d.load_data(tmp_path)


def goe_frames():
    frames = np.zeros((3, 256), "<f4")
    frames[:, :208], frames[:, 208:224] = np.arange(1, 209), 1
    frames[2] *= 2
    return frames


def test_goe_mf(tmp_path):
    goe_frames().tofile(path := tmp_path / "a.get")
    data = eit3d.load_data(path)
    assert data.relative and data.values[13].tolist() == [14, 14, 14]
    assert data.drive[13, :3].tolist() == [0, 0.00512, -0.00512] and data.sense[13, 3:5].tolist() == [1, -1]


def test_kuopio(tmp_path):
    arrays = {
        "Injref": 2 * np.array([[1, -1, 0, 0, 0], [0, 1, -1, 0, 0]]).T,
        "Mpat": EXPECTED.sense.T,
        "Uelref": np.arange(6.0),
    }
    scipy.io.savemat(tmp_path / "ref.mat", arrays)
    data = eit3d.load_data(tmp_path / "ref.mat")
    assert np.array_equal(data.drive[5], EXPECTED.drive[2]) and np.array_equal(data.sense[5], EXPECTED.sense[2])
    assert data.values[5] == 5


def eidors_variables():
    stimulation = np.zeros((1, 2), [("stim_pattern", object), ("meas_pattern", object)])
    for index, rows in enumerate(([0, 1], [2])):
        stimulation[0, index] = tuple(map(scipy.sparse.csc_array, (EXPECTED.drive[rows[:1]].T, EXPECTED.sense[rows])))
    model = {"stimulation": stimulation, "meas_select": np.array([[1, 0, 1, 1]], bool).T}
    return {"fmdl": model, "vh": {"meas": VOLTS[:, None]}, "vi": {"meas": np.insert(2 * VOLTS, 1, 9)[:, None]}}


def write_v73(path, variables):
    """The layout that MATLAB gives structs, arrays of structs, and sparse and complex matrices."""

    def write(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for field, each in value.items():
                write(item, field, each)
        elif scipy.sparse.issparse(value):
            (item := group.create_group(name)).update({"data": value.data, "ir": value.indices, "jc": value.indptr})
            item.attrs["MATLAB_sparse"] = value.shape[0]
        elif value.dtype.names:
            item, store = group.create_group(name), file.require_group("#refs#")
            for field in value.dtype.names:
                item[field] = np.array(
                    [[write(store, str(len(store)), each).ref] for each in value[field].ravel()], h5py.ref_dtype
                )
        elif value.dtype.kind == "c":
            item = group.create_dataset(name, data=np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag"))
        else:
            item = group.create_dataset(name, data=value.T)
        item.attrs["MATLAB_class"] = np.bytes_(
            "struct" if isinstance(item, h5py.Group) and "jc" not in item else "double"
        )
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
        file["when"] = np.zeros((1, 60), np.uint32)
        file["when"].attrs.update({"MATLAB_class": np.bytes_("datetime"), "MATLAB_object_decode": 3})


@pytest.mark.parametrize("write", [scipy.io.savemat, write_v73])
def test_eidors_structs(tmp_path, write):
    write(path := tmp_path / "e.mat", eidors_variables())
    assert_same(eit3d.load_data(path, voltage_key="vh"))
    assert np.array_equal(eit3d.load_data(path, voltage_key="vi.meas").values[:, 0], 2 * VOLTS)
    assert np.array_equal(load_protocol(path).drive, EXPECTED.drive)
    with pytest.raises(InputError, match="could be vh, vi; name one"):
        eit3d.load_data(path)
    write(path, {"data": {"meas": (1 + 1j) * VOLTS[:, None]}})
    assert isinstance(data := eit3d.load_data(path), BareReadings) and data.values[0] == -0.5 - 0.5j


@pytest.mark.parametrize("write", [scipy.io.savemat, write_v73])
def test_matrices_that_are_sparse_and_in_a_struct(tmp_path, write):
    currents = np.eye(4)[:, :3] - np.eye(4)[:, 1:]
    write(tmp_path / "s.mat", {"data": {"currents": scipy.sparse.csc_array(currents), "voltages": 2 * currents}})
    data = eit3d.load_data(tmp_path / "s.mat")
    assert np.array_equal(data.currents, currents) and np.array_equal(data.voltages[..., 0], 2 * currents)


def test_a_matlab_object_beside_the_data(tmp_path):
    """MATLAB wrote the string, for SciPy's own tests. Without that file, a minimal object stands in."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "o.mat", {"drive": EXPECTED.drive, "sense": EXPECTED.sense, "readings": VOLTS})
    sample = Path(scipy.io.matlab.__file__).with_name("tests") / "data" / "testmatlabstring_7_WIN64.mat"
    names = b"".join(element(1, each) for each in (b"s", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    own = path.read_bytes()
    for extra in [opaque, *([sample.read_bytes()[128:]] if sample.exists() else [])]:
        path.write_bytes(own[:128] + extra + own[128:])
        assert_same(eit3d.load_data(path))


def test_bare_vectors(tmp_path):
    values = np.sin(np.arange(208.0))
    np.save(tmp_path / "v.npy", values)
    np.savetxt(tmp_path / "column.txt", values)
    np.savetxt(tmp_path / "row.csv", values[None], delimiter=",")
    scipy.io.savemat(tmp_path / "v.mat", {"vv": values, "currents_used": np.ones(16), "title": "x" * 300})
    for name in ("v.npy", "column.txt", "row.csv", "v.mat"):
        assert np.array_equal(eit3d.load_data(tmp_path / name).values, values[:, None])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.eit", bytes(range(256)) * 4),
        ("a.get", b"---Draeger EIT-Software---" + bytes(998)),
        ("a.xyz", b"1 2 3\n"),
        ("a.dat", b"Some title\nx y z\n1.5 2 3 4\n"),
        ("a.mat", b"# Created by Octave\n# name: v\n# type: matrix\n" + b" 1.5\n" * 50),
    ],
)
def test_an_unknown_format_is_not_called_damaged(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match="unknown format") as caught:
        eit3d.load_data(tmp_path / name)
    assert "damaged" not in str(caught.value)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("instruments")
    scipy.io.savemat(
        folder / "e.mat",
        {name: value for name, value in eidors_variables().items() if name != "vi"},
        do_compression=True,
    )
    files = {name: text.encode() for name, text in (TEXTS | {"s.eit": sciospec(1)}).items()}
    return folder, files | {"a.get": goe_frames().tobytes(), "e.mat": (folder / "e.mat").read_bytes()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
@pytest.mark.parametrize("name", [*TEXTS, "s.eit", "a.get", "e.mat"])
@settings(max_examples=TRIES)
@given(EDITS)
def test_damaged_files(originals, name, edits):
    folder, files = originals
    (folder / name).write_bytes(damaged(files[name], edits))
    with suppress(InputError):
        assert isinstance(eit3d.load_data(folder / name), Readings | BareReadings)


def test_tables_without_titles(tmp_path):
    np.savetxt(path := tmp_path / "t.txt", PAIRS)
    assert np.array_equal(load_protocol(path).sense, EXPECTED.sense)
    np.savetxt(path, np.column_stack([PAIRS, VOLTS]))
    assert eit3d.load_data(path).relative and np.array_equal(eit3d.load_data(path).values[:, 0], VOLTS)
    np.savetxt(path, np.column_stack([np.arange(40), np.sin(np.arange(40))]))
    assert np.array_equal(eit3d.load_data(path).values[:, 0], np.sin(np.arange(40)))


def test_files_that_end_part_way(tmp_path):
    rows = [f"{frame},{','.join(map(str, each))},0.5" for frame in (1, 2) for each in Layout(6, 6, 1, 1).pairs()]
    for name, text, message in [
        ("t.csv", "\n".join(["frame,a,b,m,n,u", *rows[:-5]]), "its last frame has 13 readings, and the others 18"),
        ("t.csv", "\n".join(["frame,a,b,m,n,u", *rows[:14]]), "its last drive has 2 readings, and the others 3"),
        ("s.eit", sciospec(1, [(1, 2), (2, 3), (3, 4)]), "its drives end at electrode 3 of 4"),
        ("s.eit", sciospec(1)[:-4], "its last line has no end"),
    ]:
        (tmp_path / name).write_text(text)
        with pytest.warns(eit3d.Eit3dWarning, match=f"{message}; is the file truncated"):
            eit3d.load_data(tmp_path / name)


def test_a_label_of_milliamperes_counts_unless_eidors_simulated_the_data(tmp_path):
    stimulation = {"stimulation": "mA", "stim_pattern": [[1], [-1], [0], [0]], "meas_pattern": [[0, 0, 1, -1]]}
    for name, amperes in ("tank 2", 1e-3), ("solved by fwd_solve_1st_order", 1):
        scipy.io.savemat(path := tmp_path / "e.mat", {"stim": stimulation, "data": {"meas": 0.5, "name": name}})
        assert (data := eit3d.load_data(path)).drive.max() == amperes and "ignores" in data.provenance["caveat"]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_weights_of_many_electrodes_take_little_room(tmp_path, suffix):
    pairs = Layout(64, 64, 1, 1).pairs()
    data = Readings.from_pairs(pairs, np.random.default_rng(0).normal(size=len(pairs)), 1e-3)
    eit3d.save_data(data, path := tmp_path / f"d.{suffix}")
    assert_same(eit3d.load_data(path), data)
    assert path.stat().st_size < 3 * data.values.nbytes


@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_a_long_table_has_the_same_rules_all_through(tmp_path, delimiter):
    """Its later lines are split a block at a time, unless they hold more than rows."""
    pairs, values = np.tile(Layout(16, 16, 1, 1).pairs(), (200, 1)), np.random.default_rng(0).normal(size=41_600)
    rows = [delimiter.join(map(str, [1 + k // 208, *each, values[k]])) for k, each in enumerate(pairs.tolist())]
    lines = [delimiter.join(["frame", *"abmnu"]), *rows[:25_000], "# a pause", "", *rows[25_000:]]
    (path := tmp_path / "t.csv").write_text("\n".join(lines).replace(".", "," if delimiter == ";" else "."))
    assert np.array_equal(eit3d.load_data(path).values.T.ravel(), values)
    path.write_text("\n".join([*lines[:35_000], lines[35_000] + "x", *lines[35_001:]]))
    with pytest.raises(InputError, match=r"line 35001, column 6: .* is not a number"):
        eit3d.load_data(path)

"""Complex values and frequencies in files."""

import re
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from support import ball

import eit3d
from eit3d import ElectrodeData, InputError, Readings
from eit3d.io.data_file import load_reference
from eit3d.io.phantom_file import phantom_from_table, phantom_to_table
from eit3d.io.tank_file import tank_from_table, tank_to_table

BALL = '[[inclusion]]\nshape = "ball"\ncenter = [0, 0, 0]\nradius = 0.3\n'
TANK = 'shape = "ball"\nunits = "cm"\nradius = 5\nelectrode = { ring = 4, z = 0, radius = 1 }\n'


def saved(folder, name, text):
    (folder / name).write_text(text, "utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("top", "inclusion", "background", "inside"),
    [
        ("", "conductivity = 2\nsusceptivity = 0.6", 1, 2 + 0.6j),
        ("susceptivity = -0.1", "conductivity = 2", 1 - 0.1j, 2),
        ("background = 3\nbackground_susceptivity = 1", 'conductivity = "2 + 0,6i"', 3 + 1j, 2 + 0.6j),
        (
            "frequency = 1e6\npermittivity = 80",
            "conductivity = 2\nRelative-Permittivity = 1e4",
            1 + 4.4506e-3j,
            2 + 0.556325j,
        ),
    ],
)
def test_phantoms(tmp_path, top, inclusion, background, inside):
    phantom = eit3d.load_phantom(saved(tmp_path, "p.toml", f"{top}\n{BALL}{inclusion}"))
    assert phantom.admittivity(np.array([[0.9, 0, 0], [0, 0, 0]])) == pytest.approx([background, inside])
    assert phantom.conductivity(np.zeros((1, 3))).tolist() == [2]
    assert phantom_from_table(phantom_to_table(phantom)) == phantom


@pytest.mark.parametrize(
    ("top", "inclusion", "message"),
    [
        ("", "conductivity = 2\npermittivity = 80", "needs a frequency"),
        ("frequency = 1e3", "conductivity = 2\npermittivity = 80\nsusceptivity = 1", "either susceptivity or"),
        ("frequency = 1e3", "conductivity = 2\npermittivity = 7e-10", "relative to the vacuum"),
        ('frequency = "10 kHz"', "conductivity = 2\npermittivity = 80", "without a unit"),
        ("", 'conductivity = "2+1j"\nsusceptivity = 1', "twice"),
        ("", 'conductivity = "-2+1j"', "must be positive"),
        ("", "conductivity = 2\nsusceptivity = nan", "must be finite"),
    ],
)
def test_bad_phantoms(tmp_path, top, inclusion, message):
    with pytest.raises(InputError, match=message):
        eit3d.load_phantom(saved(tmp_path, "p.toml", f"{top}\n{BALL}{inclusion}"))


def test_no_other_number_may_be_complex():
    with pytest.raises(InputError, match="radius must be a number"):
        eit3d.Ball((0, 0, 0), np.complex128(0.3 + 0.1j))


def test_tanks(tmp_path):
    lines = "background = 0.2\nsusceptivity = 0.02\ncontact_impedance = 0.01\ncontact_reactance = -0.03\n"
    tank = eit3d.load_tank(path := saved(tmp_path, "t.toml", lines + TANK))
    assert (tank.background_admittivity, tank.contact) == (0.2 + 0.02j, 0.01 - 0.03j)
    assert tank_from_table(tank_to_table(tank), path) == tank
    assert tank.fill(ball(conductivity=2j + 2)).inclusions[0].admittivity == pytest.approx((2j + 2) * (0.2 + 0.02j))
    with pytest.raises(InputError, match="background is missing"):
        eit3d.load_tank(saved(tmp_path, "t.toml", "susceptivity = 0.02\n" + TANK))


@pytest.fixture(scope="module")
def boundary():
    return eit3d.forward(ball(conductivity=2 + 1j), solver="bem", degree=3)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_boundary_data(boundary, tmp_path, suffix):
    eit3d.save_data(replace(boundary, background=2 + 0.5j), path := tmp_path / f"d.{suffix}")
    found = eit3d.load_data(path)
    assert np.array_equal(found.dtn_difference, boundary.dtn_difference) and found.background_admittivity == 2 + 0.5j
    arrays = np.load(path) if suffix == "npz" else scipy.io.loadmat(path)
    assert arrays["format_version"] == 3 and arrays["background"] == 2 and found.provenance["forward"]["degree"] == 3
    np.savez(tmp_path / "own.npz", dtn_difference=boundary.dtn_difference, background=1 + 1j)
    assert eit3d.load_data(tmp_path / "own.npz").background_susceptivity == 1


def test_a_dnmap(boundary, tmp_path):
    eit3d.save_data(boundary, path := tmp_path / "d.dat")
    header, first, *rest = path.read_text().splitlines()
    entry = boundary.to_point_cloud()[0, 1]
    assert header == "3 complex" and list(map(float, first.split()[2:4])) == [entry.real, entry.imag]
    np.testing.assert_allclose(eit3d.load_data(path).dtn_difference, boundary.dtn_difference, atol=1e-13)
    with pytest.raises(InputError, match="the word complex"):
        eit3d.load_data(saved(tmp_path, "e.dat", "\n".join(["3", first, *rest])))


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_electrode_data(tmp_path, suffix, unit):
    random, path = np.random.default_rng(0), tmp_path / f"d.{suffix}"
    matrix = ElectrodeData((np.eye(4) - 0.25)[:, :3], unit * random.normal(size=(4, 3, 2)))
    eit3d.save_data(matrix, path)
    found = eit3d.load_data(path)
    assert np.array_equal(found.voltages, matrix.voltages) and np.array_equal(found.currents, matrix.currents)
    for current in (1e-3, None):
        readings = Readings.from_pairs(
            [(2, 1, 3, 4), (1, 3, 2, 0)], unit * np.array([[1, 2, 3], [4, np.nan, 6]]), current
        )
        eit3d.save_data(readings, path)
        found = eit3d.load_data(path)
        for name in ("drive", "sense", "values", "relative"):
            np.testing.assert_array_equal(getattr(found, name), getattr(readings, name))


def test_patterns_are_no_pairs(tmp_path):
    with pytest.raises(InputError, match="these are patterns"):
        eit3d.save_data(Readings([[1, 1, -2]], [[1, -1, 0]], [1j]), tmp_path / "d.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("voltage", "3e-3-4e-3j"),
        ("voltage (mV)", "3 - 4i"),
        ("U_mV", "(3-4j)"),
        ("voltage_real,voltage_imag", "0.003,-0.004"),
        ("Im(U) [mV],Re(U) [mV]", "-4,3"),
        ("Re(V),Im(V)", "0.003,-0.004"),
        ("real (mV),imag (mV)", "3,-4"),
        ("voltage (mV),imaginary", "3,-4"),
        ("magnitude (mV),phase (deg)", "5,-53.130102354"),
        ("voltage (mV),phase (°)", "5,-53.130102354"),
        ("Re(Z),Im(Z)", "0.003,-0.004"),
        ("magnitude (mOhm),phase (deg)", "5,-53.130102354"),
        ("resistance,reactance", "0.003,-0.004"),
        ("impedance (mOhm),phase_mrad", "5,-927.295218"),
    ],
)
def test_columns(tmp_path, titles, cells):
    path = saved(tmp_path, "d.csv", f"a,b,m,n,{titles}\n1,2,3,4,{cells}\n2,3,4,1,{cells}\n")
    assert eit3d.load_data(path).values[:, 0] == pytest.approx([3e-3 - 4e-3j] * 2)


@pytest.mark.parametrize(
    ("titles", "cells", "message"),
    [
        ("magnitude,phase", "5,1", "needs its unit"),
        ("voltage_imag,current", "5,1", "a real and an imaginary part"),
        ("real,phase_deg", "5,1", "a real and an imaginary part"),
        ("voltage,current", "5,1+1j", "is not a number"),
    ],
)
def test_bad_columns(tmp_path, titles, cells, message):
    with pytest.raises(InputError, match=message):
        eit3d.load_data(saved(tmp_path, "d.csv", f"a,b,m,n,{titles}\n1,2,3,4,{cells}\n"))


@pytest.mark.parametrize("text", ["1+2i\n3-4i\n5+0i\n", "re;im\n1;2\n3;-4\n5;0\n"])
def test_a_bare_vector(tmp_path, text):
    assert eit3d.load_data(saved(tmp_path, "d.csv", text)).values[:, 0].tolist() == [1 + 2j, 3 - 4j, 5]


@pytest.mark.parametrize(
    ("title", "cell"),
    [(each, "3{}") for each in ("angle (deg)", "amplitude (mA)", "v", "i", "u_std", "freq_index", "impedance")]
    + [("frequency (Hz)", "1000.0{}"), ("frequency", "{}0 kHz"), ("frequency", "high")],
)
def test_other_columns_change_nothing(tmp_path, title, cell):
    """In the second last, each pattern has a frequency of its own."""
    currents = np.eye(3)[:, :2] - np.eye(3)[:, 1:]
    rows = [f"{e + 1},{p + 1},{value},{2 * value},{cell.format(p + 1)}" for (e, p), value in np.ndenumerate(currents)]
    path = saved(tmp_path, "d.csv", "\n".join([f"electrode,pattern,current,voltage,{title}", *rows]))
    is_known = title in ("u_std", "frequency", "frequency (Hz)")
    with nullcontext() if is_known else pytest.warns(eit3d.Eit3dWarning, match=re.escape(f"{title} is not used")):
        data = eit3d.load_data(path)
    assert np.array_equal(data.voltages[..., 0], 2 * currents) and np.isrealobj(data.voltages)


def test_a_phase_without_a_unit_is_named_and_not_used(tmp_path):
    with pytest.warns(eit3d.Eit3dWarning, match="column (phase|impedance) is not used"):
        assert eit3d.load_data(saved(tmp_path, "d.csv", "a,b,m,n,voltage,phase,impedance\n1,2,3,4,5,1,9\n")).values == 5


@pytest.mark.parametrize("frequencies", ["10 kHz", [1e3, 2e3], [1e3] * 3])
def test_frames_are_no_frequencies(tmp_path, frequencies):
    np.savez(tmp_path / "d.npz", currents=[[1], [-1]], voltages=np.ones((2, 1, 3)), frequencies=frequencies)
    assert eit3d.load_data(tmp_path / "d.npz").voltages.shape == (2, 1, 3)


def test_the_reference_is_read_at_the_datas_frequency(tmp_path):
    np.savez(path := tmp_path / "d.npz", readings=np.tile([7, 9], (50, 1)), frequencies=[1e3, 2e3])
    assert load_reference(path, 2e3).values[0, 0] == 9
    with pytest.warns(eit3d.Eit3dWarning, match="for 3000 Hz, but the reference for 1000"):
        load_reference(path, 3e3)


def test_frequencies(tmp_path):
    rows = "".join(f"1,2,3,4,{khz},{value}\n2,3,4,1,{khz},{2 * value}\n" for khz, value in ((2, 9), (1, 7)))
    table = saved(tmp_path, "d.csv", f"a,b,m,n,Frequency (kHz),voltage\n{rows}")
    scipy.io.savemat(arrays := tmp_path / "d.mat", {"readings": np.tile([9, 7], (50, 1)), "frequencies": [2e3, 1e3]})
    for path in (table, arrays):
        assert [eit3d.load_data(path, frequency=each).values[0, 0].real for each in (None, 1e3, 2001)] == [7, 7, 9]
        with pytest.raises(InputError, match=r"no frequency of 3000 Hz, only [12]000, [12]000"):
            eit3d.load_data(path, frequency=3e3)
    with pytest.raises(InputError, match="no frequencies"):
        eit3d.load_data(saved(tmp_path, "d.csv", "a,b,m,n,voltage\n1,2,3,4,5\n"), frequency=1e3)

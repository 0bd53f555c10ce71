"""Titles, units and plain statements decide what a typed table holds. The rest earns a warning at most."""

import numpy as np
import pytest
import scipy.io

import eit3d
from eit3d import Eit3dWarning, InputError

ROWS = "1,1,1,500\n1,2,-1,-500\n"
TITLES = "pattern,electrode,current,voltage\n"
TANK = 'shape = "box"\nunits = "cm"\nsize = [10, 10, 10]\n[[electrode]]\nradius = 0.7\nfile = "e.csv"\n'


@pytest.fixture
def load(tmp_path):
    def read(text, currents=None, name="d.csv"):
        (tmp_path / name).write_text(text)
        (tmp_path / "c.csv").write_text(currents or "")
        return eit3d.load_data(tmp_path / name, currents=currents and tmp_path / "c.csv")

    return read


@pytest.fixture
def electrodes(tmp_path):
    def read(text):
        (tmp_path / "e.csv").write_text(text)
        (tmp_path / "t.toml").write_text(TANK)
        return eit3d.load_tank(tmp_path / "t.toml").electrodes

    return read


def first(data):
    return pytest.approx((data.currents[0, 0], data.voltages[0, 0, 0]), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        TITLES + ",,mA,millivolts\n" + ROWS,
        TITLES + "-,-,[milliamps],(mV)\n" + ROWS,
        TITLES + "no,no,MA,MV\n" + ROWS,
        TITLES + "units,,milli-ampere,mVolt\n" + ROWS,
        TITLES + "# ,,mA,mV\n" + ROWS,
        ",,mA,mV\n" + TITLES + ROWS,
        "Tank 2\n\n,,mA,mV\n" + TITLES + "-----\n" + ROWS,
        TITLES + ",,mA,volts\n" + ROWS.replace("500", "0.5"),
        TITLES + ",,µA,kV\n1,1,1000,5e-4\n1,2,-1000,-5e-4\n",
        "pattern,electrode,current_nA,voltage [μV rms]\n1,1,1e6,5e5\n1,2,-1e6,-5e5\n",
        "pattern,electrode,current (m A),voltage (m V)\n-,-,-,-\n" + ROWS,
        "pattern,electrode,I/mA,U/mV\n" + ROWS,
        "Patterns,Electrodes,Currents in mA,Voltages in mV\n" + ROWS,
        "pattern,electrode,current (mA),voltage (mV)\n,,mA,millivolt\n" + ROWS,
        "# pattern electrode current(mA) voltage(mV)\n" + ROWS,
        "% pattern,electrode,current (mA),voltage (mV)\n" + ROWS.replace(",", " "),
        "# currents in mA, voltages in mV, 16 electrodes\n" + TITLES + ROWS,
        "Units: mA and mV\n" + TITLES + ROWS,
        TITLES + ROWS + "# all in mA and mV\n",
        (TITLES + "mA mV\n" + ROWS).replace(",", "  "),
        TITLES + "1,1,1 mA,0.5 V\n1,2,-1000uA,-500 mV\n",
        "pattern,electrode,current,unit,voltage,unit\n1,1,1,mA,500,mV\n1,2,-1,mA,-0.5,V\n",
        "pattern,electrode,current_mA,voltage_mV,voltage_std,gain\n1,1,1,500,2,1\n1,2,-1,-500,2,1\n",
        "who,what,where,why,pattern,electrode,current_mA,voltage_mV\na,b,c,d,1,1,1,500\na,b,c,d,1,2,-1,-500\n",
        "pattern,electrode,current_mA,voltage_mV,note\n1,1,1,500\n1,2,-1,-500,loose\n",
        "# Units: mA, mV\n" + TITLES + ROWS,
        "# noise in uV: 5\n# the range is in kV\n# currents in mA, voltages in mV\n" + TITLES + ROWS,
        TITLES + ",,mA,mV\n" + ROWS.replace("\n", " # loose, again\n", 1),
        "pattern,electrode,current_mA,voltage_mV,id\n1,1,1.000,500.000,1.200.300\n1,2,-1.000,-500.000,1.200.301\n",
        "pattern;electrode;current_mA;voltage_mV;note\n1;1;1,000;500,000;of 1,000,000\n1;2;-1,000;-500,000;\n",
        (TITLES + "mA mV\n" + ROWS),
        "Tank 2: voltages of the saline in mV against ground; ACT5 currents (mA)\n" + TITLES + ROWS,
        "# I/mA U/mV\n" + TITLES + ROWS,
        "# currents are given in mA. Voltages converted to mV\n" + TITLES + ROWS,
        "# current_unit = mA\n# voltage unit: millivolt\n" + TITLES + ROWS,
        "Settings,1,2,3\n1 kHz,2 mA\npattern,electrode,current_mA,voltage_mV\n" + ROWS,
        'pattern,electrode,note,"current\n(mA)","voltage\n(mV)"\n1,1,"a\n\nb",1,500\n1,2,5" pipe,-1,-500\n',
        "pattern,electrode,current_mA,voltage_mV,current_source\n1,1,1,500,a;b,more\n1,2,-1,-500,c;d\n",
        "drive pattern,electrode no.,injected current (mA),measured voltage (mV)\n" + ROWS,
        "Full scale: 5 V\nDate (dd/mm/yyyy),24/12/2021\npattern,electrode,current_mA,voltage_mV\n" + ROWS,
    ],
)
def test_a_milliampere_and_half_a_volt(load, text):
    assert first(load(text)) == (1e-3, 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TITLES + ",,mA,furlongs\n" + ROWS, "voltage has the unknown unit 'furlongs'"),
        *((f"{TITLES},,{each},mV\n{ROWS}", f"unknown unit '{each}'") for each in ("n/a", "NA")),
        (",,mA,counts\n" + TITLES + ROWS, "unknown unit 'counts'"),
        (TITLES + "mA,mV,-\n" + ROWS, "electrode cannot be in mV"),
        (TITLES + ",,1e-3,1e-3\n" + ROWS, "line 2"),
        ("pattern,electrode,current (mV),voltage (mA)\n" + ROWS, "is in 'mv', which is no current"),
        ("pattern,electrode,current,voltage (%)\n" + ROWS, "unknown unit 'percent'"),
        ("pattern,electrode,current,voltage (mVpp)\n" + ROWS, "unknown unit 'mvpp'"),
        ("pattern,electrode,current,voltage (V)\n,,A,mV\n" + ROWS, "the units v and mV; keep one"),
        (TITLES + "1,1,1,500 mV\n1,2,-1,-500\n", "line 3: the column voltage has no unit"),
        (TITLES + "1,1,900,1,250\n1,2,-900,-980\n", "line 2 has 5 cells.*thousands"),
        (TITLES + "1,1,1,500\n1,2,-1,-500\n2,1,", "line 4 has 3 cells.*truncated"),
    ],
)
def test_damage_and_wrong_units_are_errors(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    "remark",
    [
        "# converted from mV",
        "# noise floor: a few uV",
        "# read in mV and converted to volts",
        "# voltages in mV, converted to V by the logger",
        "# voltages originally in mV",
        "# not in mV",
        "# offset voltage in mV: 3",
        "# noise, in uV",
        "# voltages in mV\n# voltages in uV",
        "# in units of 10 uV",
        "# amplifier x100",
        "# values × 10^-3",
        "Gain: 1000",
        "units: furlongs",
    ],
)
def test_prose_changes_nothing_and_is_quoted(load, remark):
    with pytest.warns(Eit3dWarning, match="line [12] says") as caught:
        assert first(load(f"{remark}\n{TITLES}{ROWS}")) == (1, 500)
    assert repr(remark.split("\n")[0]) in str(caught[0].message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TITLES + ",,ticks,furlongs\n" + ROWS, "line 2 is passed over: ',,ticks,furlongs'"),
        (TITLES + ROWS + "Total,,,0\nEnd of data\n", "line [45] is passed over"),
        (TITLES + ROWS.replace("\n", "\n# from here on in mV\n", 1), "line 3 says '# from here on in mV'"),
        (TITLES + ROWS.replace("\n", " # mV\n", 1), "line 2 says 'mV'"),
        (TITLES.replace("\n", ",scale\n") + ROWS.replace("\n", ",0.001\n"), "scale is not used, which has '0.001'"),
        (TITLES.replace("\n", ",unit\n") + ROWS.replace("\n", ",ticks\n"), "unit is not used, which has 'ticks'"),
        (TITLES.replace("\n", ",valid\n") + ROWS.replace("\n", ",maybe\n"), "valid is not used, which has 'maybe'"),
        (TITLES.replace("\n", ",note\n") + "1,1,1,500,250\n1,2,-1,-500,ok\n", "note is not used, which has '250'"),
    ],
)
def test_other_lines_and_columns_change_nothing_and_are_quoted(load, text, message):
    with pytest.warns(Eit3dWarning, match=message):
        assert first(load(text)) == (1, 500)


@pytest.mark.parametrize(
    "text",
    [
        TITLES + '1,1,900,"1,250"\n1,2,-900,-980\n',
        *(TITLES.replace(",", ";") + f"1;1;900;1{each}250\n1;2;-900;-980\n" for each in ".,"),
        TITLES.replace(",", ";") + "1;1;0,9;1.250\n1;2;-0,9;-1.250\n",
        TITLES.replace(",", "\t") + "1\t1\t0.9\t1,250\n1\t2\t-0.9\t-1,250\n",
    ],
)
def test_a_mark_that_may_part_thousands_is_refused(load, text):
    with pytest.raises(InputError, match=r"line 2: 1[.,]250 could be 1\.25 or 1250"):
        load(text)


@pytest.mark.parametrize(
    "rows",
    ['1,1,900.5,"1,250"\n1,2,-900.5,-980\n', '1,1,0.5,"1,250"\n1,2,-0.5,"-1,250"\n', "1;1;9,5;1.250\n1;2;-9,5;0\n"],
)
def test_the_decimal_mark_of_other_columns_tells_the_thousands(load, rows):
    assert load((TITLES.replace(",", ";") if ";" in rows else TITLES) + rows).voltages[0, 0, 0] == 1250


def test_thousands_far_down_a_table(load):
    rows = "".join(f"{frame};1;2;3;4;980\n" for frame in range(1, 3000))
    with pytest.raises(InputError, match=r"line 3001: 1\.250 could be"):
        load(f"frame;a;b;m;n;voltage\n{rows}3000;1;2;3;4;1.250\n")


@pytest.mark.parametrize(
    ("one", "other", "value"),
    [
        ("1,250.5", "-980", 1250.5),
        ("1.250,5", "-980", 1250.5),
        ("1 250", "-980", 1250),
        ("1\u202f250,5", "-980", 1250.5),
        ("1'250.5", "-980", 1250.5),
        ("1,250", "-1,980,000", 1250),
        ("1.250", "-1.980,5", 1250),
        ("1,250", "-0,98", 1.25),
        ("1,250", "-1,250", 1.25),
        ("7,071", "-10", 7.071),
        ("1.250", "-0.98", 1.25),
        ("1,250e3", "-980", 1250),
    ],
)
def test_the_other_numbers_tell_thousands_from_decimals(load, one, other, value):
    assert first(load(f"{TITLES.replace(',', ';')}1;1;1;{one}\n1;2;-1;{other}\n")) == (1, value)


@pytest.mark.parametrize(
    "header",
    [
        "electrode,P1 (m{0}),P2 (m{0})",
        "electrode,P1_m{0},P2_m{0}",
        "electrode,P1,P2\n,m{0},m{0}",
        ",m{0},m{0}\nelectrode,P1,P2",
        "electrode / m{0},P1,P2",
        "# electrode,P1 [m{0}],P2 [m{0}]",
        "All in m{0}\nelectrode,1,2",
        "Units,m{0}\n,0,1",
    ],
)
def test_units_of_matrices(load, header):
    data = load(header.format("V") + "\n1,500,1\n2,-500,1\n3,0,-2\n", header.format("A") + "\n1,1,1\n2,-1,1\n3,0,-2\n")
    assert first(data) == (1e-3, 0.5) and data.voltages.shape == (3, 2, 1)


def test_no_column_of_a_matrix_is_lost(load):
    with pytest.raises(InputError, match="column 2: '#REF!' is not a number"):
        load("5,#REF!,1\n7,#REF!,3\n")


def test_a_matrix_with_some_units(load):
    with pytest.raises(InputError, match="the column P2 has no unit, though others have"):
        load("electrode,P1 (mV),P2\n1,500,1\n2,-500,1\n3,0,-2\n", "1,1\n-1,1\n0,-2\n")


@pytest.mark.parametrize(
    "text",
    [
        "voltage (mV)\n500\n250\n",
        "mV\n500\n250\n",
        "frame 1\nmV\n500\n250\n",
        "# in millivolts\n500\n250\n",
        "index,U [mV],note\n1,500,a\n2,250,b\n",
        "1,2,3,4,500,mV\n2,3,4,1,250,mV\n",
        ",,,,mV\n1,2,3,4,500\n2,3,4,1,250\n",
        "# m n a b voltage\n# - - - - mV\n3 4 1 2 500\n4 1 2 3 250\n",
        "a,b,m,n,R (MΩ)\n1,2,3,4,5e-7\n2,3,4,1,2.5e-7\n",
        "a,b,m,n,R (mΩ)\n1,2,3,4,500\n2,3,4,1,250\n",
        "a,b,m,n,resistance (mV/A)\n1,2,3,4,500\n2,3,4,1,250\n",
    ],
)
def test_units_of_readings(load, text):
    assert load(text).values[:, 0] == pytest.approx([0.5, 0.25])


def test_a_prefix_whose_case_is_lost_is_refused(load):
    with pytest.raises(InputError, match="mega_or_milliohm"):
        load("A,B,M,N,R (MOHM)\n1,2,3,4,5\n")


def test_a_current_in_a_remark_is_named(load):
    with pytest.warns(Eit3dWarning, match="the current on line 1 is not used"):
        assert load("# Current (mA): 5\na,b,m,n,voltage\n1,2,3,4,5\n").relative


def test_invalid_rows_and_unknown_columns(load):
    with pytest.warns(Eit3dWarning, match="the column drift is not used"):
        data = load("a,b,m,n,voltage,valid,drift\n1,2,3,4,5,1,3\n2,3,4,1,6,0,3\n")
    np.testing.assert_array_equal(data.values[:, 0], [5, np.nan])


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("# a b m n u (mV) i (mA)", "500 2"),
        ("# a b m n u i\n# - - - - mV mA", "500 2"),
        ("# a b m n r/kOhm err/%", "0,25 3"),
        ("# a b m n rhoa/kOhmm k/cm", "0.5 200"),
    ],
)
def test_units_in_the_unified_format(load, header, cells):
    data = load(f"4\n0 0\n1 0\n2 0\n3 0\n1\n{header}\n1 2 3 4 {cells}\n", name="d.ohm")
    assert data.values[0, 0] / data.drive.max() == pytest.approx(250)


@pytest.mark.parametrize(
    "text", ["1\n1 3 4 1 2 1,250\n", "4\n0 0\n1 0\n2 0\n3 0\n1\n# a b m n r\n1 2 3 4 1,250\n", "1\n" + "1,250 " * 8]
)
def test_thousands_in_the_formats_of_other_programs(load, text):
    with pytest.raises(InputError, match="1,250 could be"):
        load(text, name="d.dat")


@pytest.mark.parametrize("delimiter", ", ")
def test_too_many_columns(load, delimiter):
    with pytest.raises(InputError, match="limit of 100,000 columns"):
        load(delimiter.join("1" * 100_002))


@pytest.mark.parametrize("save", [lambda path, arrays: np.savez(path, **arrays), scipy.io.savemat])
def test_units_beside_arrays(tmp_path, save):
    arrays = {"currents": [[1], [-1]], "voltages": [[500], [-500]], "current_unit": "mA", "voltage_units": "millivolt"}
    with (path := tmp_path / ("d.mat" if save is scipy.io.savemat else "d.npz")).open("wb") as file:
        save(file, arrays)
    assert first(eit3d.load_data(path)) == (1e-3, 0.5)
    with path.open("wb") as file:
        save(file, arrays | {"voltage_units": "counts"})
    with pytest.warns(Eit3dWarning, match="voltage_units says 'counts', but values are read as V"):
        assert first(eit3d.load_data(path)) == (1e-3, 500)


@pytest.mark.parametrize(
    "text",
    [
        "# y x z\n0 2.5 -5\n0 -2.5 -5\n",
        "# y x z\n0,2.5,-5\n0,-2.5,-5\n",
        "#y,x,z\n0 2.5 -5\n0 -2.5 -5\n",
        "% columns: y x z\n0\t2.5\t-5\n0\t-2.5\t-5\n",
        "# y x z\n2 0 -2.5 -5\n1 0 2.5 -5\n",
        "# positions from a ruler\n2.5 0 -5\n-2.5 0 -5\n",
        "2\n2.5 0 -5\n-2.5 0 -5\n",
        "ring,x,y,z\n1,2.5,0,-5\n1,-2.5,0,-5\n",
        "ring,x,y,z\n2,2.5,0,-5\n1,-2.5,0,-5\n",
        ",x,y,z\n1,-2.5,0,-5\n0,2.5,0,-5\n",
        "label,side,wire,colour,x,y,z\nE2,left,long,red,-2.5,0,-5\nE1,right,short,blue,2.5,0,-5\n",
        "Fp1 2.5 0 -5\nCz -2.5 0 -5\n",
        "electrode,x_cm,y_cm,z_cm\n-,cm,cm,cm\n5,2.5,0.0,-5.0\n6,-2.5,0.0,-5.0\n",
        "mm,mm,mm\n25,0,-50\n-25,0,-50\n",
        "millimetres,millimetres,millimetres\nx,y,z\n25,0,-50\n-25,0,-50\n",
        "Positions (mm)\nTank radius (m),0.05\nx,y,z\n25,0,-50\n-25,0,-50\n",
        "x (in),y (µm),z (dm)\n0.98425197,0,-0.5\n-0.98425197,0,-0.5\n",
        "x,y,z,unit\n25,0,-50,mm\n-0.025,0,-0.05,m\n",
        "A tank of 100 mm\nx,y,z\n2.5,0,-5\n-2.5,0,-5\n",
    ],
)
def test_places_of_electrodes(electrodes, text):
    np.testing.assert_allclose([each.center for each in electrodes(text)], [[0.025, 0, -0.05], [-0.025, 0, -0.05]])


@pytest.mark.parametrize(
    ("titles", "one", "other", "widths"),
    [
        ("radius", "0.5", "1", [[0.5, 0.5], [1, 1]]),
        ("diameter (mm)", "10", "", [[0.5, 0.5], [0.7, 0.7]]),
        ("width,height,radius", "1,2,", ",,1", [[0.5, 1], [1, 1]]),
    ],
)
def test_sizes_of_electrodes(electrodes, titles, one, other, widths):
    found = electrodes(f"x,y,z,{titles}\n2.5,0,-5,{one}\n-2.5,0,-5,{other}\n")
    np.testing.assert_allclose([100 * each.half_widths for each in found], widths)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"x,y,z\n{row}\n-2.5,0,-5\n0,3,-5\n", "line 2") for row in ("2.5,,", "2.5,0", "2.5,0,b", "n/a,n/a,n/a")),
        ("2.5,n/a,n/a\n-2.5,0,-5\n0,3,-5\n", "line 1"),
        ("y x z\n1 0 2.5 -5 1\n2 0 -2.5 -5 1\n", "line 2 has 5 cells, but the header has 3"),
        ("x,y,z (mm)\n2.5,0,-50\n-2.5,0,-50\n", "the column x has no unit, though others have"),
        ("x,y,z,diameter\nmm,mm,mm,\n25,0,-50,5\n-25,0,-50,5\n", "the column diameter has no unit"),
        ("x,y,z,width\n2.5,0,-5,1\n-2.5,0,-5,1\n", "line 2 has width"),
        ("x,y,z,radius\n2.5,0,-5,2.5\n-2.5,0,-5,2.5\n", "distance from the axis"),
        ("x\ty\tz\n2,500\t1,000\t-5,000\n-2,500\t1,000\t-5,000\n", "2,500 could be 2.5 or 2500"),
        ("x,y,z\n" + "1,2,3\n" * 257, "more than the limit of 256"),
    ],
)
def test_no_electrode_is_lost(electrodes, text, message):
    with pytest.raises(InputError, match=message):
        electrodes(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"x,y,z\n{row}\n2.5,0,-5\n-2.5,0,-5\n", "line 2 is passed") for row in ("2.5", "?,?,?", "-,-,-", "2,a,b")),
        ("2.5,,\n2.5,0,-5\n-2.5,0,-5\n", "line 1 is passed over"),
        ("x,y,z\n2.5,0,-5\n?,?,?\n-2.5,0,-5\n", "line 3 is passed over"),
        ("# z in mm\nx,y,z\n2.5,0,-5\n-2.5,0,-5\n", "line 1 says '# z in mm', but values are read as cm"),
        ("x,y,z,area\n2.5,0,-5,3\n-2.5,0,-5,3\n", "the column area is not used"),
        ("cable,x,y,z\nC2,2.5,0,-5\nC1,-2.5,0,-5\n", "the column cable does not decide the order"),
    ],
)
def test_what_is_no_place_of_an_electrode_is_quoted(electrodes, text, message):
    with pytest.warns(Eit3dWarning, match=message):
        found = electrodes(text)
    np.testing.assert_allclose([(*x.center, x.radius) for x in found], [[s * 0.025, 0, -0.05, 0.007] for s in (1, -1)])


def test_titles_that_are_units_alone(load):
    data = load("a,b,m,n,mA,mV\n1,2,3,4,2,500\n1,2,4,5,2,250\n")
    assert data.drive.max() == 0.002 and data.values[:, 0].tolist() == [0.5, 0.25] and not data.relative


@pytest.mark.parametrize(
    ("title", "last", "times"),
    [("time (s)", 40, [0, 40]), ("t_ms", 40, [0, 0.04]), ("time", 40, None)],
)
def test_a_time_with_its_unit_is_that_of_the_frame(load, title, last, times):
    rows = f"1,0,1,2,3,4,5\n1,1,1,2,4,5,6\n2,{last},1,2,3,4,7\n2,41,1,2,4,5,8\n"
    data = load(f"frame,{title},a,b,m,n,resistance\n{rows}")
    assert data.values.tolist() == [[5, 7], [6, 8]] and (None if data.times is None else data.times.tolist()) == times


def test_a_time_that_is_no_number_costs_only_a_warning(load):
    with pytest.warns(Eit3dWarning, match=r"time \(s\) is not used"):
        assert load("frame,time (s),a,b,m,n,resistance\n1,0,1,2,3,4,5\n2,late,1,2,3,4,7\n").times is None

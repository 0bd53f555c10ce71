"""Phantoms, tanks and tables read alike however they were saved or typed."""

import numpy as np
import pytest

import eit3d
from eit3d import InputError
from eit3d.io.builtin import builtin_files
from eit3d.runtime.decoding import decoded
from eit3d.study.definition import load_study

PHANTOM = """name = "cœur"
[[inclusion]]
shape = "ball"
center = [0.1, 0.0, -0.25]
radius = 0.3
conductivity = 2.0
"""
TANK = 'shape = "box"\nunits = "cm"\nsize = [10, 10, 10]\n[[electrode]]\nradius = 1.5\nfile = "é e.csv"\n'
CENTERS = "electrode,x,y,z\n1,5,0.5,0\n2,-5,0,1.25\n3,0,5,0\n"


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((PHANTOM, encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(
            (PHANTOM.replace(old, new), "utf-8")
            for old, new in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                ("center", "Centre"),
                ('"ball"', "'BALL'"),
                ('"ball"', "“sphere”"),
                ("[[inclusion]]", "[[Inclusions]]"),
                ("2.0", "2"),
                ("2.0", "2."),
                ("0.3", "0,3"),
                ("0.3", "0,300 # [a; b], 1,000"),
                ("0.3", ".3"),
                ("0.1, 0.0, -0.25", "0,1; 0; −0,25"),
            ]
        ),
    ],
)
def test_variants_of_a_phantom(tmp_path, text, encoding):
    expected = eit3d.load_phantom(saved(tmp_path / "plain.toml", PHANTOM))
    assert eit3d.load_phantom(saved(tmp_path / "é t.toml", text, encoding)) == expected
    assert expected.name == "cœur" and expected.inclusions[0].shape == eit3d.Ball((0.1, 0, -0.25), 0.3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "raduis", "inclusion 1: unknown key 'raduis'; did you mean 'radius'"),
        ("shape", "shpae", "did you mean 'shape'"),
        ("radius = 0.3", "", "radius is missing"),
        ("radius = 0.3", "radius = true", "radius cannot be true"),
        ("radius = 0.3", "radius = 0.3\nRadius = 0.2", "given twice"),
        ("radius = 0.3", "radius = 0.9", "leaves the unit ball"),
        ("0.1, 0.0, -0.25", "0,1, 0, 0", "decimals with a point"),
        ("2.0", "-2", "conductivity must be positive"),
        ("2.0", '"high"', "conductivity must be a number"),
        ('"ball"', "ball", 'not valid TOML.*line 3.*add quotes, as in "ball"'),
        ("0.3", "3 cm", "line 5.*without their units"),
        *(("2.0", each, "without thousands separators") for each in ("1 000", "1,000,000", "1.000,5", "1'000")),
        ("[[inclusion]]", "[inclusion]\n[inclusion]", r"write \[\[inclusion\]\]"),
        (PHANTOM, "# nothing", "nothing in it"),
        ("2.0", "1" + "0" * 400, "conductivity must be a number"),
        ("name =", 'units = "cm"\nname =', "background is missing"),
    ],
)
def test_errors_name_the_file_and_the_field(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"p.toml: .*{message}"):
        eit3d.load_phantom(saved(tmp_path / "p.toml", PHANTOM.replace(old, new)))


@pytest.mark.parametrize(("radius", "value"), [("0.3", "2,000"), ("0.3", "2,000  # a metal"), ("0,3", "2.000")])
def test_a_mark_that_may_part_thousands(tmp_path, radius, value):
    text = PHANTOM.replace("0.1, 0.0, -0.25", "0, 0, 0").replace("0.3", radius).replace("2.0", value)
    with pytest.raises(InputError, match="thousands separator"):
        eit3d.load_phantom(saved(tmp_path / "p.toml", text))


@pytest.mark.parametrize(
    "text",
    [
        CENTERS,
        CENTERS.replace(",", ";").replace(".", ","),
        CENTERS.replace(",", "\t"),
        CENTERS.replace(",", "  ").replace(".", ","),
        CENTERS.replace("\n", ",,\r\n,,,\r\n"),
        "Tank 2, May 2021\n\n" + CENTERS.upper(),
        CENTERS.split("\n", 1)[1],
        CENTERS.replace(",", ",,", 1).replace("\n1,", "\n1,,").replace("\n2,", "\n2,,").replace("\n3,", "\n3,,"),
        "z,y,x\n# the first ring\n0,0.5,5\n1.25,0,-5\n0,5,0\n",
        "x (mm) y (mm) z (mm)\n50 5 0\n-50 0 12.5\n0 50 0\n",
        "Lead,x,y,z\n,mm,mm,mm\n2,-50,0,12.5\n1,50,5,0\n3,0,50,0\n",
        'Z (mm),Y (mm),X (mm),Electrode,note\n0,50,0,3,a\n"12,5",0,-50,2,b\n0,5,5.0D+01,1,c\n',
        "electrode,x,y,z,note\n1,5,0.5,0,\n2,-5,0,1.25,loose\n3,0,5,0,\n",
        "electrode,x,y,z\nE1,5,0.5,0\nE2,-5,0,1.25\nE3,0,5,0\n",
    ],
)
def test_variants_of_an_electrode_table(tmp_path, text):
    saved(tmp_path / "é e.csv", text, "utf-16")
    centers = [each.center for each in eit3d.load_tank(saved(tmp_path / "t.toml", TANK)).electrodes]
    np.testing.assert_allclose(centers, [[0.05, 0.005, 0], [-0.05, 0, 0.0125], [0, 0.05, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CENTERS.replace(".", ","), "line 2 has 5 cells"),
        (CENTERS.replace("0.5", "?"), "line 2, column 3: '\\?' is not a number"),
        (CENTERS.replace("3,", "4,"), "without gaps"),
    ],
)
def test_ambiguous_tables_get_the_cause(tmp_path, text, message):
    saved(tmp_path / "é e.csv", text)
    with pytest.raises(InputError, match=message):
        eit3d.load_tank(saved(tmp_path / "t.toml", TANK))


@pytest.mark.parametrize("ending", ["", "\n", " \n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", ["name = “x”\n", "U (µV)\n5\n", "1,2\n", "Schädel", "a,b,m,n,u\n1,2,3,4,–5\n"])
def test_a_short_text_is_not_taken_for_another_encoding(text, encoding, ending):
    assert decoded((text + ending).encode(encoding)) == text + ending


@pytest.mark.parametrize(("units", "metres"), [("Centimetres", 0.01), ("inch", 0.0254), ("µm", 1e-6)])
def test_spellings_of_lengths(tmp_path, units, metres):
    saved(tmp_path / "é e.csv", CENTERS)
    tank = eit3d.load_tank(saved(tmp_path / "t.toml", TANK.replace("cm", units)))
    phantom = eit3d.load_phantom(saved(tmp_path / "p.toml", f'units = "{units}"\nbackground = 1\n{PHANTOM}'))
    assert tank.vessel.size[0] == pytest.approx(10 * metres)
    assert tank.fill(phantom).inclusions[0].shape.radius == pytest.approx(0.3 * metres)


def test_lists_in_a_study(tmp_path):
    def listed(line):
        return load_study(saved(tmp_path / "s.toml", f'phantoms = ["shell"]\n{line}')).settings

    assert listed('truncation = [7,5; "auto"]')["truncation"] == [7.5, "auto"]
    assert listed("snr = [1,000; 2,5]")["snr"] == [1, 2.5]
    with pytest.raises(InputError, match="line 2: 1,000 could be 1 or 1000"):
        listed("snr = [1,000; 100]")
    with pytest.raises(InputError, match=r"line 2.*thousands separator"):
        listed("snr = [1,000, 100]")
    with pytest.raises(InputError, match=r"in \[7,5, 9\], write decimals with a point"):
        listed("truncation = [7,5, 9]")


def test_an_overlong_name_is_a_missing_file():
    with pytest.raises(InputError, match="no such file"):
        eit3d.load_phantom("x" * 400 + ".toml")


def test_rings(tank_file):
    centers = np.array([each.center for each in eit3d.load_tank(tank_file).electrodes])
    np.testing.assert_allclose(centers[[0, 2, 12]], [[0.08, 0, -0.03], [0, 0.08, -0.03], [-0.08, 0, 0.03]], atol=1e-12)


@pytest.mark.parametrize("vessel", ['shape = "cylinder"\nradius = 8\nheight = 12', 'shape = "mesh"\nfile = "can.stl"'])
def test_a_clockwise_zigzag(tmp_path, vessel):
    import pyvista

    pyvista.Cylinder(direction=(0, 0, 1), radius=8, height=12, resolution=200).triangulate().save(tmp_path / "can.stl")
    text = f'{vessel}\nunits = "cm"\n[[electrode]]\nring = 4\nz = [3, -2]\ndirection = "clockwise"\nradius = 1\n'
    centers = [each.center for each in eit3d.load_tank(saved(tmp_path / "t.toml", text)).electrodes]
    np.testing.assert_allclose(100 * np.array(centers), [[8, 0, 3], [0, -8, -2], [-8, 0, 3], [0, 8, -2]], atol=0.01)
    for line, message in [("background = 1", "move it above"), ("clockwise = true", "unknown key 'clockwise'")]:
        with pytest.raises(InputError, match=message):
            eit3d.load_tank(saved(tmp_path / "t.toml", text + line))


def test_all_builtin_files_load():
    assert [len(eit3d.load_tank(name).electrodes) for name in builtin_files("tank")] == [32, 128, 32, 64, 32, 64]
    assert [eit3d.load_phantom(name.upper()).name for name in builtin_files("phantom")] == list(
        builtin_files("phantom")
    )

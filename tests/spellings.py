"""Seeded spellings of typed files, each with what it means. As a program, it prints what some release reads of them."""

import json
import random
import sys
import warnings
from pathlib import Path

import numpy as np

PROSE = [
    *("UTC offset +2", "amplifier gain 100, already divided out", "Unit: ACT5", "Units: SI", "scale 1:1", "Tank A"),
    *(
        "converted from mV",
        "noise floor: a few uV",
        "measured to the nearest mm",
        "read in mA and converted to amperes",
    ),
    *("Date,2024-03-01", "Date (dd/mm/yyyy);01/03/2024", "Run 7 of 12", "1 kHz", "polarity -1 corrected", "2024"),
    *(
        "current and voltage",
        "x y z of each electrode",
        "name,date,place",
        "current 1 mA",
        "Gain,1000",
        "32 electrodes",
    ),
    *(
        "multiplied by 1000 for the plot only",
        'a 5" pipe',
        "electrode positions",
        "ruler in inches, converted",
        "-----",
    ),
    *("saline 0.9 %", "Tank radius (m),0.05", "in a can", "voltage range: 5 mV", "data from 1,000 runs", "a,b,c,d"),
]
COLUMNS = {
    **{name: lambda row: "loose" * (row == 2) for name in ("note", "valid", "unit", "comment", "size", "material")},
    **{name: lambda row: "ok" for name in ("valid", "status", "polarity", "frequency", "width", "type")},
    **{name: lambda row: "100" for name in ("gain", "scale", "offset", "area (cm2)", "height", "impedance", "sign")},
    **{name: lambda row: str(20 + row % 3) for name in ("temperature (°C)", "time", "phase", "factor", "r", "weight")},
    "cable": lambda row: f"C{90 - row}",
    "serial": lambda row: f"1.200.{300 + row}",
    "length (ft)": lambda row: "3",
}
CURRENTS = np.eye(4)[:, :3] - np.eye(4)[:, 1:]
VOLTAGES = np.array([[1.25, 0.5, 0.125], [-0.75, 2.5, 0.25], [-0.375, -1.875, 7.391], [-0.125, -1.125, -7]])
PLACES = np.array([[7.391, 3.061, 3], [-3.061, 7.391, 3], [-8, 0, -2.5], [0, -8, -1.25]])


def typed(draw, titles, rows, units=(), extras=True):
    """`units` are those of the last columns. Numbers are floats, and all other cells are text."""
    delimiter = draw.choice([",", ",", ";", "\t", " ", "  ", "|", ", "])
    mark = "." if "," in delimiter else draw.choice(".,")
    form, style = draw.choice([".3f", ".6f", "g", ".4e", "+.3f"]), draw.choice([str, str, str.upper, str.title])
    titles, above, below = [style(each) for each in titles], [], []
    rows = [[format(x, form).replace(".", mark) if isinstance(x, float) else x for x in row] for row in rows]
    blank = [draw.choice(["", "-"]) if delimiter.strip(" ") else "-"] * (len(titles) - len(units))
    place = draw.choice(["{} ({})", "{}_{}", "{} [{}]", "{}/{}", "row", "remark"]) if units else None
    if place == "row":
        below.append([*blank, *(draw.choice(["{}", "({})", "[{}]"]).format(each) for each in units)])
    elif place == "remark":
        above.append(
            draw.choice(["# all values in {}", "Units: {}", "# in {}"]).format(" and ".join(dict.fromkeys(units)))
        )
    elif place:
        titles[len(blank) :] = map(place.format, titles[len(blank) :], units)
    for name in draw.sample(sorted(COLUMNS), draw.choice([0, 0, 1, 2])) if extras and titles else ():
        titles.append(name)
        rows = [[*row, COLUMNS[name](index) or "-" * (not delimiter.strip(" "))] for index, row in enumerate(rows)]
        below = [[*each, "-"] for each in below]
    if draw.random() < 0.2:
        titles = [f'"{each}"' for each in titles]
    above += [draw.choice(["# ", "# ", ""]) + each for each in draw.sample(PROSE, draw.choice([0, 1, 1, 2]))]
    header = [draw.choice(["", "", "", "# "]) + delimiter.join(titles)] * bool(titles)
    padding = delimiter * draw.choice([0, 0, 0, 2])
    body = [delimiter.join(each) + padding for each in [*below, *rows]]
    for each in draw.sample(["", padding, "---", "# " + draw.choice(PROSE)], draw.choice([0, 0, 1])):
        body.insert(draw.randint(len(below), len(body)), each)
    text = draw.choice(["\n", "\r\n"]).join([*draw.sample(above, len(above)), *header, *body, ""])
    return text.encode(draw.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))


def voltage_table(draw, folder):
    units = draw.choice([(), (), ("A", "V"), ("mA", "mV"), ("uA", "V")])
    sizes = [{"m": 1e-3, "u": 1e-6}.get(each[0], 1) for each in units] or [1, 1]
    label = draw.choice(["", "", "E"])
    rows = [[str(k + 1), f"{label}{e + 1}", CURRENTS[e, k], VOLTAGES[e, k]] for k in range(3) for e in range(4)]
    titles = [draw.choice(["pattern", "pattern no", "pattern_id"]), draw.choice(["electrode", "electrode #"])]
    (folder / "d.csv").write_bytes(typed(draw, [*titles, "current", "voltage"], draw.sample(rows, 12), units))
    return [*(sizes[0] * CURRENTS).flat, *(sizes[1] * VOLTAGES).flat]


def pair_table(draw, folder):
    units = draw.choice([(), ("mA", "mV")])
    rows = [[*(str((k + j) % 4 + 1) for j in range(4)), 2.0, VOLTAGES[k, 0]] for k in range(4)]
    (folder / "d.csv").write_bytes(typed(draw, [*"abmn", *draw.choice([("current", "voltage"), "iu"])], rows, units))
    return list((1e-3 if units else 1) * np.append(np.full(4, 2.0), VOLTAGES[:, 0]))


def matrices(draw, folder):
    names = ["P{}", "drive {}", "drive ({0}-{0})", "pattern ({}a)", "cos({}t)", "electrode pair {}", "I{} (rms)"]
    for name, values in (("c.csv", CURRENTS), ("d.csv", VOLTAGES)):
        titles, rows = list(map(draw.choice(names).format, (1, 2, 3))), values.tolist()
        if draw.random() < 0.5:
            titles = [draw.choice(["electrode", "Nr.", "channel no", "#"]), *titles]
            rows = [[str(index + 1), *row] for index, row in enumerate(rows)]
        (folder / name).write_bytes(typed(draw, titles * (len(titles) > 3 or draw.random() < 0.6), rows, extras=False))
    return [*CURRENTS.flat, *VOLTAGES.flat]


def tank(draw, folder):
    units = draw.choice([(), (), ("cm",) * 3, ("mm",) * 3, ("mm",), ("cm", "cm", "mm")])
    factors = [1] * (3 - len(units)) + [10 if each == "mm" else 1 for each in units]
    titles, rows = list("xyz"), (PLACES * factors).tolist()
    if first := draw.choice(["", "electrode", "No.", "channel id", "Lead", "Elektrode"]):
        titles, rows = [first, *titles], draw.sample([[str(k + 1), *row] for k, row in enumerate(rows)], 4)
    (folder / "e.csv").write_bytes(typed(draw, titles * (bool(units) or draw.random() < 0.8), rows, units))
    height = draw.choice(["12.25", "12,25", "12,250", "12.250", "1.225D+01", "12,250 # cm"])
    radius = draw.choice(["8", "8.", "8,0", "8,000", "8.000"])
    lines = ['shape = "cylinder"', 'units = "cm"', f"radius = {radius}", f"height = {height}"]
    (folder / "t.toml").write_text("\n".join([*lines, "[[electrode]]", 'file = "e.csv"', "radius = 0.5", ""]))
    return [0.08, 0.1225, *(PLACES / 100).flat, *[0.005] * 4]


def write(folder, count, seed):
    """What each of the folders that it fills means."""
    meanings = {}
    for index in range(count):
        (own := folder / str(index)).mkdir()
        kind = (voltage_table, tank, matrices, voltage_table, tank, pair_table)[index % 6]
        meanings[own.name] = kind(random.Random(f"{seed} {index}"), own)
    return meanings


def read(folder):
    """The numbers that eit3d takes from one of those, or its refusal."""
    import eit3d

    try:
        with warnings.catch_warnings(action="ignore"):
            if (folder / "t.toml").exists():
                found = eit3d.load_tank(folder / "t.toml")
                places = [x for each in found.electrodes for x in each.center]
                return [found.vessel.radius, found.vessel.height, *places, *(each.radius for each in found.electrodes)]
            data = eit3d.load_data(
                folder / "d.csv", currents=((folder / "c.csv").exists() and folder / "c.csv") or None
            )
    except eit3d.InputError as error:
        return str(error)
    if isinstance(data, eit3d.ElectrodeData):
        return np.append(data.currents, data.voltages).real.tolist()
    return np.append(data.drive.max(axis=1), data.values).real.tolist() if hasattr(data, "drive") else "bare"


if __name__ == "__main__":
    print(json.dumps({each.name: read(each) for each in Path(sys.argv[1]).iterdir()}))

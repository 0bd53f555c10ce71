"""Films of moving data."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread
from support import BALL_IN_RINGS, FAST_FLAGS, ROOT, as_read, cli, outside, run_here
from viewers import browsing, pvpython, ranges_in_paraview

import eit3d
from eit3d import Readings
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.inversion import LowPass
from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.patterns import Patterns
from eit3d.fem.forward import tank_model

pytestmark = pytest.mark.slow

NAME = "<script>document.title='x'</script>"
COUNT = 200
ANGLES = 2 * np.pi * np.arange(COUNT) / COUNT
TRACK = np.column_stack([0.05 * np.cos(ANGLES), 0.05 * np.sin(ANGLES), np.full(COUNT, 0.01)])


@pytest.fixture(scope="module")
def turning(in_rings, rings):
    """Sixteen frames of the finite-element ball: turning the electrodes is turning it the other way."""
    orders = [np.arange(32).reshape(2, 16)[:, (np.arange(16) - step) % 16].ravel() for step in range(16)]
    data, empty = in_rings
    change = data.resistance() - empty.resistance()
    frames = [
        replace(empty, voltages=empty.voltages[..., 0] + change[np.ix_(each, each)] @ empty.currents) for each in orders
    ]
    *frames, reference = as_read([*frames, empty], rings)
    return replace(
        reference, values=np.hstack([each.values for each in frames]), times=5 + np.arange(16) / 4
    ), reference


@pytest.fixture(scope="module")
def film(turning, rings, tmp_path_factory):
    tank = replace(eit3d.load_tank(rings), name=NAME)
    return eit3d.series(turning[0], tmp_path_factory.mktemp("series"), tank=tank, reference=turning[1])


def strongest(series):
    first = series.features["feature"] == 1
    return series.features["frame"][first], np.column_stack([series.features[each][first] for each in "xyz"])


def turned_centers(count=16):
    places = (BALL_IN_RINGS[0] + 1j * BALL_IN_RINGS[1]) * np.exp(2j * np.pi * np.arange(count) / 16)
    return np.column_stack([places.real, places.imag, np.full(count, BALL_IN_RINGS[2])]) / 100


def test_a_turning_ball_is_tracked(film):
    frames, places = strongest(film)
    assert frames.tolist() == list(range(1, 17)) and np.linalg.norm(places - turned_centers(), axis=1).max() < 0.01
    assert film.summary["approximation"] == "linear" and "linear approximation" in film.summary["notes"][-1]
    assert film.curve["time"][4] == 1 and (film.curve["mean_change"] > 0).all()


@pytest.mark.parametrize("reference", ["given", "mean"])
def test_two_hundred_frames_on_a_circle(turning, rings, comm, tmp_path, reference):
    """A dipole, which moves between the electrodes too. Against the mean it drags a faint ring along."""
    empty, tank = turning[1], eit3d.load_tank(rings)
    model = EmptyTank(tank_model(tank, comm), 0.01)
    fields = (
        model.model.samples.interpolation(TRACK / tank.radius)
        @ -Patterns.of(empty.drive, empty.sense).jacobian(model.fields).T
    )
    values = empty.values + 4 * np.pi * (0.02 / tank.radius) ** 3 * 4 / 7 * fields.T / (0.2 * tank.radius)
    data = eit3d.add_noise(Readings(empty.drive, empty.sense, values), snr=1e4)
    series = eit3d.series(data, tmp_path, tank=tank, reference=empty if reference == "given" else None, plots=False)
    frames, places = strongest(series)
    assert len(frames) == COUNT and np.linalg.norm(places - TRACK, axis=1).max() < 0.01


def test_the_low_pass_filter_against_its_kernel():
    grid, targets = FrequencyGrid(10.0, 31), np.outer(np.linspace(0.01, 0.9, 9), [0.6, 0, 0.8])
    found = LowPass.between(grid, np.zeros((1, 3)), np.eye(1), targets)(np.ones(1))
    r = np.linalg.norm(targets, axis=1)
    exact = (np.sin(10 * r) - 10 * r * np.cos(10 * r)) / (2 * np.pi**2 * r**3)
    np.testing.assert_allclose(found, exact, atol=0.01 * exact[0])


def test_the_file_holds_every_frame(film):
    reader = pyvista.get_reader(film.directory / "series.exo")
    assert np.array_equal(reader.time_values, np.arange(16) / 4)
    for step in (0, 15):
        reader.set_active_time_point(step)
        grid = reader.read().combine()
        assert np.linalg.norm(grid.points[grid["conductivity"].argmax()] - turned_centers()[step]) < 0.015
    assert grid.volume == pytest.approx(np.pi * 0.1**2 * 0.16, rel=0.01)


def test_a_series_as_data(film, tmp_path):
    directory = shutil.copytree(film.directory, tmp_path / "copy")
    loaded, reader = eit3d.load_series(directory), pyvista.get_reader(directory / "series.exo")
    reader.set_active_time_point(11)
    grid = reader.read().combine()
    inner = np.flatnonzero(np.hypot(*grid.points[:, :2].T) < 0.09)[::20]
    values = loaded.sample(np.vstack([grid.points[inner], [0, 0, 1]]))
    assert values.shape == (16, len(inner) + 1) and np.isnan(values[:, -1]).all()
    assert values[11, :-1] == pytest.approx(grid["conductivity"][inner], rel=1e-4)
    assert np.array_equal(loaded.times, np.arange(16) / 4) and loaded.features.keys() == film.features.keys()
    assert np.array_equal(loaded.sample(turned_centers()), film.sample(turned_centers()))
    assert np.array_equal(film.sample(turned_centers()).argmax(axis=1), np.arange(16))
    assert film.sample(np.zeros((0, 3))).shape == (16, 0)

    with pytest.raises(eit3d.InputError, match="unknown field"):
        loaded.sample([0, 0, 0], "contrast")
    (directory / "series.exo").write_bytes((directory / "series.exo").read_bytes()[:-100])
    with pytest.raises(eit3d.InputError, match="moved or replaced"):
        loaded.sample([0, 0, 0])
    with pytest.raises(eit3d.InputError, match=r"series\.exo.*truncated"):
        eit3d.load_series(directory).sample([0, 0, 0])
    (directory / "curve.csv").write_text("frame;time\n1;0,5\n")
    with pytest.raises(eit3d.InputError, match=r"curve\.csv: not a table"):
        eit3d.load_series(directory)


def test_a_frame_rate_counts_the_frames_that_were_left_out(turning, rings, tmp_path):
    eit3d.save_data(replace(turning[0], times=None), tmp_path / "data.npz")
    options = ["--tank", rings, "--frames", "3-5,9", "--method", "linear", *FAST_FLAGS, "-o", "out"]
    printed = cli("series", "data.npz", "--frame-rate", 8, *options, ranks=2, cwd=tmp_path).stdout
    assert eit3d.load_series(tmp_path / "out").times.tolist() == [0, 0.125, 0.25, 0.75]
    assert re.search(r"(?m)^frames +4$", printed)
    with pytest.raises(eit3d.InputError, match="frame_rate"):
        eit3d.series(turning[0], tmp_path / "out", tank=rings, frame_rate=0)


def test_the_film_in_paraview(film, tmp_path):
    times, lows, highs = np.array(ranges_in_paraview(film.directory / "series.exo", tmp_path)).T
    assert np.array_equal(times, film.curve["time"])
    assert [lows.min(), highs.max()] == pytest.approx(film.summary["conductivity_range"], rel=1e-5)
    pvpython(ROOT / "scripts" / "paraview_view.py", film.directory, "--png", tmp_path / "view.png")
    pixels = imread(tmp_path / "view.png")[:, :900]
    assert (pixels[..., 0] - pixels[..., 2] > 0.2).mean() > 0.005


def test_the_page_in_a_browser(film, tmp_path):
    with browsing(film.directory / "series.html", tmp_path) as page:
        assert page.title == f"{NAME}: eit3d series"
        page.execute_async_script(
            "const seen = slider.value; setInterval(() => slider.value != seen && arguments[0](), 10)"
        )
        for frame in (0, 5, 15):
            red = page.execute_script(
                f"""slider.value = {frame}; slider.oninput();
                const copy = new OffscreenCanvas(300, 300).getContext("2d");
                copy.drawImage(document.querySelector("figure canvas"), 0, 0);
                const data = copy.getImageData(0, 0, 300, 300).data;
                return Array.from({{length: 90000}}, (_, i) => data[4 * i] - data[4 * i + 2]);"""
            )
            row, column = np.argwhere(np.reshape(red, (300, 300)) > 0.8 * max(red)).mean(axis=0)
            assert (
                np.linalg.norm(np.array([column - 150, 150 - row]) * 0.206 / 300 - turned_centers()[frame, :2]) < 0.01
            )
            assert page.find_element("id", "caption").text.startswith(f"Frame {frame + 1}, ")
        assert page.find_element("id", "play").text == "Play" and page.get_log("browser") == []


def test_the_full_method_on_two_ranks(turning, rings, tmp_path):
    for name, each in zip(("data", "empty"), turning, strict=True):
        eit3d.save_data(each, tmp_path / f"{name}.npz")
    options = ["--frames", "1-3", "--truncation", 12, "--directions", 1, "--no-plots"]
    cli(
        "series",
        "data.npz",
        "--reference",
        "empty.npz",
        "--tank",
        rings,
        "--full",
        *options,
        "-o",
        "out",
        ranks=2,
        cwd=tmp_path,
    )
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["approximation"] == "none"
    rows = np.loadtxt(tmp_path / "out" / "features.csv", delimiter=",", skiprows=1)
    assert np.linalg.norm(rows[:, 3:6] - turned_centers(3), axis=1).max() < 0.01
    third = replace(turning[0], values=turning[0].values[:, 2], times=None)
    single = eit3d.reconstruct(third, reference=turning[1], tank=rings, truncation=12, directions=1)
    assert rows[2, 7] == pytest.approx(single.summary["features"][0]["contrast"], rel=0.05)
    assert (
        "holds a series"
        in run_here("reconstruct", "data.npz", "--tank", rings, "-o", "out", status=2, cwd=tmp_path).stderr
    )
    assert (
        "no such file"
        in cli("series", "lost.npz", "--tank", rings, "-o", "out", ranks=2, status=2, cwd=tmp_path).stderr
    )
    with pytest.raises(eit3d.InputError, match="this is a series"):
        eit3d.load_result(tmp_path / "out")


def test_gaps_are_bridged_and_glitches_named(turning, rings, tmp_path):
    values = turning[0].values.copy()
    values[turning[0].sense[:, 3] != 0, 2] = np.nan
    values[:, 6], values[40:45, 9] = np.nan, 3 * values[40:45, 9]
    with pytest.warns(eit3d.Eit3dWarning) as caught:
        series = eit3d.series(
            replace(turning[0], values=values), tmp_path / "out", tank=rings, reference=turning[1], method="linear"
        )
    assert "frame 7" in str(caught[-1].message) and series.summary["doubtful_frames"] == [7]
    assert "frame 10" in str(series.summary["warnings"])
    assert np.linalg.norm(strongest(series)[1][2] - turned_centers()[2]) < 0.01
    with browsing(tmp_path / "out" / "series.html", tmp_path) as page:
        painted = """slider.value = arguments[0]; slider.oninput();
            const copy = new OffscreenCanvas(1, 1).getContext("2d");
            copy.drawImage(document.querySelector("canvas"), -150, -150);
            return copy.getImageData(0, 0, 1, 1).data[3];"""
        assert [page.execute_script(painted, index) for index in (5, 6)] == [255, 0]
        assert "doubtful" in page.find_element("id", "caption").text and page.get_log("browser") == []
        assert [each is None for each in page.execute_script("return film.curves[0]")[5:8]] == [False, True, False]


def test_an_interrupted_series_leaves_the_earlier_one(film, turning, rings, monkeypatch):
    before = {each.name: each.read_bytes() for each in film.directory.iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("eit3d.pipeline.series_record.SeriesOutput.add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        eit3d.series(turning[0], film.directory, tank=rings, reference_frames="1", method="linear")
    assert {each.name: each.read_bytes() for each in film.directory.iterdir()} == before


def test_averaging_moving_frames_points_here(turning, rings):
    with pytest.warns(eit3d.Eit3dWarning, match="frames are moving.*eit3d series"):
        eit3d.reconstruct(turning[0], reference=turning[1], tank=rings, method="linear")


def test_a_horse_breathes_twice(tmp_path):
    """Its belt is a square wave, whose pairs from electrode 7 to 24 are the other way up."""
    pair = np.arange(32) // 2
    upper = (np.arange(32) + pair + ((pair >= 3) & (pair < 12))) % 2
    centers = np.column_stack([0.24 * np.sin(np.pi / 8 * pair), 0.33 * np.cos(np.pi / 8 * pair), 0.18 * upper - 0.09])
    tank = eit3d.Tank(
        eit3d.EllipticCylinder((0, 0, 0), (0.24, 0.33), 0.8), [eit3d.Electrode(each, 0.015) for each in centers]
    )
    data = eit3d.load_data(outside("horse/horse-breathing3D2D.mat"), voltage_key="horse3d")
    with pytest.warns(eit3d.Eit3dWarning):
        series = eit3d.series(data, tmp_path, tank=tank, reference_frames="1", protocol="skip-4", plots=False)
    curve = series.curve["mean_change"]
    assert np.count_nonzero(np.diff((curve < 0.7 * curve.min()).astype(int)) == 1) == 2
    deepest = series.features["frame"] == curve.argmin() + 1
    assert (series.features["contrast"][deepest] < 0.8).all() and np.ptp(np.sign(series.features["x"][deepest])) == 2


def test_a_brief_event_among_empty_frames_and_a_wild_one(turning, rings, tmp_path):
    data, empty = turning
    values = empty.values + 1e-4 * empty.values.std() * np.random.default_rng(0).normal(size=(len(empty.values), 100))
    values[:, 50:55], values[:, 70] = data.values[:, :5], 1000 * values[:, 70]
    with pytest.warns(eit3d.Eit3dWarning, match="frame 71 "):
        series = eit3d.series(
            replace(empty, values=values), tmp_path, tank=rings, reference_frames=range(1, 41), plots=False
        )
    frames, places = strongest(series)
    assert frames.tolist() == [51, 52, 53, 54, 55] and len(series.summary["warnings"]) == 1
    assert np.linalg.norm(places[:5] - turned_centers(5), axis=1).max() < 0.01

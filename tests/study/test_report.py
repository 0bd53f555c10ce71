"""A study's output in a real browser and in ParaView."""

import csv
import json

import numpy as np
import pytest
from matplotlib.image import imread
from support import ROOT
from viewers import browsing, pvpython, ranges_in_paraview

import eit3d
from eit3d.study.case import Case

pytestmark = pytest.mark.slow

NAMES = ["<script>document.title='x'</script> $\\frac{$", "=1+1"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    for index, name in enumerate(NAMES):
        inclusion = f"shape = 'ball'\ncenter = [0.3, 0, 0]\nradius = 0.35\nconductivity = {[3, 0.3][index]}"
        (folder / f"{index}.toml").write_text(f"name = {json.dumps(name)}\n[[inclusion]]\n{inclusion}")
    (folder / "s.toml").write_text(
        "phantoms = ['0.toml', '1.toml']\nsolver = 'bem'\ndegree = 10\nimage_mesh_size = 0.25\ndirections = 1\n"
        "noise = [0, 1e-4]\ntruncation = [10, 6]"
    )
    return eit3d.run_study(folder / "s.toml", folder / "out")


def test_names_stay_text_in_a_spreadsheet(study):
    with (study.directory / "results.csv").open(newline="") as file:
        assert {row["phantom"] for row in csv.DictReader(file)} == {NAMES[0], "'=1+1"}


def test_the_report_in_a_browser(study, tmp_path):
    with browsing(study.directory / "report.html", tmp_path) as page:

        def column(index):
            return page.execute_script(f"return [...cases.tBodies[0].rows].map(row => row.cells[{index}].textContent)")

        assert page.title == "s: eit3d study" and set(column(1)) == set(NAMES)
        images = page.execute_script("return [...document.images].map(i => i.naturalWidth > 0 && i.src.slice(0, 5))")
        assert images == ["data:"] * (2 + 1 + 2 + 8)
        buttons = page.find_elements("css selector", "th button")
        index = [button.text for button in buttons].index("truncation")
        buttons[index].click()
        assert column(index) == ["6"] * 4 + ["10"] * 4
        buttons[index].click()
        assert column(index) == ["10"] * 4 + ["6"] * 4
        assert page.get_log("browser") == []


def test_failures_and_warnings_are_on_the_first_screen_and_inclusions_have_names(tmp_path, monkeypatch):
    def compute(case, comm, original=Case.compute):
        if case.noise.seed == 1:
            raise eit3d.ComputationError("<b>out of luck</b>")
        return original(case, comm)

    monkeypatch.setattr(Case, "compute", compute)
    (tmp_path / "s.toml").write_text(
        "phantoms = ['heart-lungs', 'off-center-ball']\nsolver = 'bem'\ndegree = 10\nimage_mesh_size = 0.25\n"
        "noise = 0.1\ntruncation = 13\nseeds = [0, 1]"
    )
    eit3d.run_study(tmp_path / "s.toml", tmp_path / "out")
    with browsing(tmp_path / "out" / "report.html", tmp_path) as page:
        failure, warning, *_ = page.find_elements("css selector", "#remarks li")
        assert "<b>out of luck</b>" in failure.text and "Case 2 (heart-lungs, seed 1); 4" in failure.text
        assert "too large for the data" in warning.text and warning.rect["y"] < 450
        assert page.find_element("css selector", "figure img").rect["width"] >= 200
        rows = [each.text for each in page.find_elements("css selector", "#inclusions tbody tr")]
        assert len(rows) == 4 and any("left lung" in each for each in rows) and "ball" in rows[3].split(maxsplit=2)[2]


def test_paraview_steps_through_the_collection(study, tmp_path):
    steps = np.array(ranges_in_paraview(study.directory / "study.pvd", tmp_path))[:, [0, 2]]
    np.testing.assert_allclose(steps, [[row["case"], row["conductivity_max"]] for row in study.rows])


def test_the_paraview_script(study, tmp_path):
    script = ROOT / "scripts" / "paraview_view.py"
    pvpython(script, study.directory / study.rows[0]["directory"], "--png", tmp_path / "red.png")
    pvpython(script, study.directory, "--case", 5, "--png", tmp_path / "blue.png", "--state", tmp_path / "view.pvsm")
    for name, sign in (("red.png", 1), ("blue.png", -1)):
        pixels = imread(tmp_path / name)[:, :900]
        redness = sign * (pixels[..., 0] - pixels[..., 2])
        assert (redness > 0.2).mean() > max(0.01, 5 * (redness < -0.2).mean())
    assert "isosurfaces" in (tmp_path / "view.pvsm").read_text()

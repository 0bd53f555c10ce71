import csv
import os
import signal
import subprocess
import time

import pytest
from support import cli, command, run_here

import eit3d
from eit3d.pipeline import experiment
from eit3d.pipeline.folders import output_folder
from eit3d.runtime.parallel import serial_environment
from eit3d.study.definition import load_study

pytestmark = pytest.mark.slow

PHANTOM = '[[inclusion]]\nshape = "ball"\ncenter = [0.3, 0, 0]\nradius = 0.3\nconductivity = 2\n'
STUDY = """phantoms = ["mine.toml", "shell"]
solver = "bem"
degree = 8
image_mesh_size = 0.3
directions = 1
noise = [1e-2, 1e-3]
seeds = [0, 1]
truncation = [5, "auto"]
"""


def write(folder, study=STUDY, phantom=PHANTOM):
    (folder / "mine.toml").write_text(phantom)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def rows(directory):
    with (directory / "results.csv").open(newline="") as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    log = run_here("study", write(folder), "-o", folder / "out").stderr
    assert "this is a study" in run_here("info", folder / "out", status=2).stderr
    assert log.count("\n") == 16 and "[16/16, 0:00:00 left]" in log
    return rows(folder / "out")


def test_a_row_is_what_run_gives(unbroken):
    options = {"solver": "bem", "degree": 8, "image_mesh_size": 0.3, "directions": 1}
    result, row = eit3d.run("shell", noise=1e-3, seed=1, **options), unbroken[-1]
    assert (row["phantom"], row["noise"], row["seed"], row["truncation_rule"]) == ("shell", "0.001", "1", "auto")
    assert float(row["sharpening"]) == result.summary["sharpening"] and unbroken[0]["sharpening"] == "1"
    assert float(row["truncation"]) == result.truncation_radius
    assert float(row["relative_l2_error"]) == pytest.approx(result.relative_l2_error, rel=1e-6)
    assert float(row["inclusion_1_overlap"]) == pytest.approx(result.summary["errors"]["inclusions"][0]["overlap"])


def test_ranks_do_not_matter(unbroken, tmp_path):
    """Three ranks make a group of two, and one that is left over."""
    cli("study", write(tmp_path), "-o", tmp_path / "out", "--ranks-per-case", 2, ranks=3)
    assert rows(tmp_path / "out") == unbroken


def test_more_ranks_than_cases(unbroken, tmp_path):
    study = STUDY.replace(', "shell"', "").replace(", 1e-3", "").replace("[0, 1]", "0").replace(', "auto"', "")
    cli("study", write(tmp_path, study), "-o", tmp_path / "out", ranks=3)
    (row,) = rows(tmp_path / "out")
    assert row.items() <= unbroken[0].items()


def test_kills_lose_nothing(unbroken, tmp_path):
    out, finished = tmp_path / "out", 0
    for ranks in (1, 2, 1):
        arguments = command("study", write(tmp_path), "-o", out, ranks=ranks)
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with subprocess.Popen(arguments, env=serial_environment(), start_new_session=True, **quiet) as job:
            while len(list(out.glob("cases/[!.]*"))) < finished + 2 and job.poll() is None:
                time.sleep(0.02)
            os.killpg(job.pid, signal.SIGKILL)
        finished = len(list(out.glob("cases/[!.]*")))
    assert 6 <= finished < 16
    assert " 0 already there" not in cli("study", tmp_path / "study.toml", "-o", out, ranks=2).stdout
    assert rows(out) == unbroken and not list(out.glob("**/.partial*"))


def test_no_work_twice(tmp_path, monkeypatch):
    solved, forward = [], experiment.complete_data
    monkeypatch.setattr(
        experiment, "complete_data", lambda phantom, *others: solved.append(phantom.name) or forward(phantom, *others)
    )
    study = STUDY.replace("degree = 8", "degree = 5").replace(', "auto"', "").replace(", 1e-3", "")

    def computed(*texts):
        return eit3d.run_study(write(tmp_path, *texts), tmp_path / "out").computed

    assert computed(study) == 4 and solved == ["mine", "shell"]
    assert computed(study + 'method = "full"') == 0
    assert computed(study.replace("[0, 1]", "[2, 0, 1]")) == 2
    assert computed(study, PHANTOM + "# a comment") == 0
    assert computed(study, PHANTOM.replace("= 2", "= 3")) == 2 and solved == ["mine", "shell", "mine"]
    (tmp_path / "out" / rows(tmp_path / "out")[-1]["directory"] / "conductivity.vtu").write_text("damaged")
    assert computed(study, PHANTOM.replace("= 2", "= 3")) == 1


def test_a_failed_case_spares_the_rest(tmp_path):
    study = STUDY.replace('[5, "auto"]', "5").replace(", 1e-3", "").replace("[0, 1]", "0") + "zeta_scale = [0.3, 900]"
    done = cli("study", write(tmp_path, study), "-o", tmp_path / "out", ranks=2, status=1)
    assert "2 of 4 cases failed" in done.stderr
    table = rows(tmp_path / "out")
    assert [row["status"] for row in table] == ["ok", "failed"] * 2 and "too large" in table[1]["message"]
    assert table[1]["relative_l2_error"] == "" and (tmp_path / "out" / "report.html").exists()


def test_a_second_job_is_refused(tmp_path):
    with output_folder(tmp_path, "study"):
        assert "another job" in cli("study", write(tmp_path), "-o", tmp_path, ranks=2, status=2).stderr


def test_tanks_and_methods_as_lists(tank_file, tmp_path):
    study = f"""phantoms = "mine.toml"
        tanks = ["none", "{tank_file}"]
        methods = ["exp", "calderon"]
        truncation = 7\ndegree = 8\nmesh_size = 0.3\nimage_mesh_size = 0.2\ndirections = 1"""
    outcome = eit3d.run_study(write(tmp_path, study), tmp_path / "out")
    assert [(row["tank"], row["method"]) for row in outcome.rows] == [
        (tank, method) for tank in (None, "cylinder") for method in ("exp", "calderon")
    ]
    assert all(row["relative_l2_error"] < row["constant_l2_error"] for row in outcome.rows)


def test_a_dry_run_lists_cases_and_writes_nothing(tmp_path):
    lines = run_here(
        "study", write(tmp_path, STUDY.replace('"shell"', '"random-3..4"')), "--dry-run", cwd=tmp_path
    ).stdout.splitlines()
    assert (
        lines[-2].endswith("random-4, noise 0.001, truncation auto, seed 1")
        and lines[-1] == "24 cases, 3 forward problems"
    )
    assert len(list(tmp_path.iterdir())) == 2
    assert [len(load_study(name).cases) for name in ("study-quick", "study-paper")] == [16, 120]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seedz", "did you mean 'seeds?'"),
        ('"auto"', '"best"', "`truncation` must be"),
        ('"shell"', '"other.toml"', "other.toml: no such file"),
        ('"shell"', '"head-stroke"', "a case of head-stroke: `solver=.bem.`"),
        ('"shell"', '"random-0..999999"', "more than the limit"),
        ("[0, 1]", "[]", "is empty"),
    ],
)
def test_the_whole_file_is_checked_first(tmp_path, old, new, message):
    with pytest.raises(eit3d.InputError, match=message):
        eit3d.run_study(write(tmp_path, STUDY.replace(old, new)), tmp_path / "out")
    assert not (tmp_path / "out").exists()

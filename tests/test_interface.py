"""The names, arguments, flags and summary keys that the manual shows, which users' programs rely on."""

import csv
import dataclasses
import inspect
import json
import os
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import run_here

import eit3d
from eit3d.cli.parser import build_parser, parse

pytestmark = pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")

V1, V2 = (Path(__file__).parent / "stored" / each for each in ("v1", "v2"))
ALONE = MPI.COMM_SELF

ARGUMENTS = {
    "Ball": "center radius",
    "BoundaryData": "dtn_difference background noise_level provenance background_susceptivity",
    "Box": "center size axes",
    "Bump": "center radius",
    "Cylinder": "center radius height axis",
    "Electrode": "center radius size contact_impedance",
    "ElectrodeData": "currents voltages noise_level provenance",
    "Ellipsoid": "center radii axes",
    "EllipticCylinder": "center radii height",
    "ForwardModel": "tank protocol current baseline mesh_size order strain comm",
    "ForwardModel.jacobian": "conductivity",
    "ForwardModel.predict": "conductivity",
    "ForwardModel.resistance": "conductivity",
    "ForwardModel.solutions": "conductivity path",
    "Imager": "reference tank example regularization alpha baseline within fit protocol current exclude real phase",
    "Inclusion": "shape conductivity name susceptivity",
    "Phantom": "inclusions background name units function background_susceptivity",
    "Readings": "drive sense values times noise_level relative open_ended provenance",
    "Readings.from_matrix": "currents voltages",
    "Readings.from_pairs": "pairs values current",
    "Readings.from_pyeit": "protocol voltages current",
    "Reconstruction.plot": "x y z",
    "Reconstruction.sample": "points field",
    "Reconstruction.sample_grid": "shape field",
    "Reconstruction.to_dolfinx": "space field comm",
    "Reconstruction.to_pyvista": "",
    "Surface": "points triangles patches",
    "Tank": "vessel electrodes background contact_impedance name snap_distance",
    "add_noise": "data noise snr seed noise_model",
    "conductivity": "q truth tank comm",
    "forward": "phantom tank mesh protocol current comm seed tolerance errors",
    "load_data": "path frames current_key voltage_key currents frequency",
    "load_phantom": "source folder",
    "load_result": "directory",
    "load_scattering": "path comm",
    "load_series": "directory",
    "load_tank": "source folder",
    "operator_norm": "matrix",
    "plot": "directory x y z tank",
    "potential": "t",
    "random_phantom": "seed wide",
    "reconstruct": "data truth tank reference prior protocol current exclude real phase comm baseline "
    "regularization alpha within fit sharpen",
    "run": "phantom tank mesh prior absolute protocol current comm baseline errors regularization "
    "alpha within fit sharpen",
    "run_study": "file directory ranks_per_case recompute comm arrays",
    "save_data": "data path",
    "save_qhat": "result path",
    "save_result": "result directory plots comm",
    "scattering_transform": "data truth tank reference baseline prior protocol current exclude real phase "
    "regularization alpha within fit sharpen",
    "series": "data directory tank reference frames reference_frames full plots protocol current "
    "exclude real phase comm baseline frame_rate regularization alpha within fit sharpen",
    "write_mesh": "phantom path tank mesh_size comm",
}
FLAGS = {
    "doctor": "",
    "forward": "output tank protocol mesh current errors seed",
    "info": "tank reference protocol frames currents frequency reference-frames reference-currents "
    "reference-frequency current-key voltage-key reference-key exclude current real phase "
    "baseline",
    "mesh": "output tank",
    "noise": "output frames currents frequency current-key voltage-key",
    "plot": "show",
    "reconstruct": "output tank reference protocol frames currents frequency reference-frames "
    "reference-currents reference-frequency current-key voltage-key reference-key exclude "
    "current real phase no-plots prior qhat truth baseline no-sharpen regularization alpha "
    "within fit sharpen",
    "run": "output tank protocol mesh current absolute no-plots prior qhat baseline errors "
    "no-sharpen regularization alpha within fit sharpen",
    "series": "output tank reference protocol frames currents frequency reference-frames "
    "reference-currents reference-frequency current-key voltage-key reference-key exclude "
    "current real phase full no-plots baseline frame-rate no-sharpen regularization alpha "
    "within fit sharpen",
    "show": "output tank frames currents frequency current-key voltage-key",
    "study": "output dry-run ranks-per-case recompute recompute-older arrays",
}

FORWARD = {"degree": 4, "solver": "fem", "mesh_size": 0.4, "order": 2, "tolerance": 1e-4}
NOISE = {"noise": 1e-4, "seed": 3, "noise_model": "relative"}
RECONSTRUCTION = {
    "preset": "paper",
    "truncation": 4.0,
    "grid": 5,
    "method": "zero",
    "zeta": "power",
    "zeta_scale": 0.3,
    "zeta_exponent": 1.6,
    "zeta_offset": 0.5,
    "window": "smooth",
    "threshold": 50.0,
    "noise_level": 2e-4,
    "symmetrize": True,
    "shrink": False,
    "directions": 1,
    "gradient_term": True,
    "fine_grid": False,
    "pseudoinverse": True,
    "c2": 2.0,
    "c4": 3.0,
    "epsilon0": 0.2,
    "image_mesh_size": 0.4,
}
QUICK = {"grid": 5, "directions": 1, "image_mesh_size": 0.4}

KEYS = """format_version truncation_rule truncation_reason prior degree background clamped_singular_values
    clamped_eigenvalues largest_zeta zeta_raised lowest_eigenvalue noise_profile data ranks versions warnings seconds
    conductivity_range errors relative_l2_error pictures truth truth_has_function tank"""
BALL_KEYS, RUN_KEYS = "noise_source estimated_noise", "noise snr seed noise_model solver mesh_size"
TANK_KEYS = "image contact_impedance model_misfit frames reciprocity_error features files selected_frames"
STAGES = "choice image_mesh scattering inversion schrodinger measures files"


def flags(options):
    for name, value in options.items():
        name = name.replace("_", "-")
        yield from [f"--{'' if value else 'no-'}{name}"] if isinstance(value, bool) else [f"--{name}", value]


def command(*arguments, status=0):
    done = run_here(*arguments, status=status)
    return done.stdout + done.stderr


def has(table, *names):
    return set(" ".join(names).split()) <= set(table)


def summary_in(directory):
    summary = json.loads(Path(directory, "summary.json").read_text())
    assert has(summary, KEYS, *RECONSTRUCTION) and has(summary["seconds"], STAGES)
    assert has(summary["errors"], "relative_l2_error constant_l2_error inclusions")
    assert has(summary["errors"]["inclusions"][0], "name true_contrast contrast position_error overlap")
    assert has(summary["noise_profile"], "radii power spread predicted tail")
    assert has(summary["versions"], "eit3d python numpy scipy dolfinx petsc4py mpi4py")
    return summary


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_keep_their_names_and_places(name):
    signature, wanted = inspect.signature(reduce(getattr, name.split("."), eit3d)), ARGUMENTS[name].split()
    parameters = {key: each for key, each in signature.parameters.items() if key != "self"}
    placed = [each for each in wanted if parameters[each].kind != inspect.Parameter.KEYWORD_ONLY]
    assert list(parameters)[: len(placed)] == placed
    assert all(
        each.default is not each.empty
        for key, each in parameters.items()
        if key not in wanted and each.kind != each.VAR_KEYWORD
    )


def test_commands_keep_their_flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in FLAGS.items():
        assert {f"--{each}" for each in flags.split()} <= commands[name]._option_string_actions.keys()
    for method in ("edges", "objects"):
        _, options = parse(["run", "shell", "--refine", method, "--method", "linear", "--no-dering"])
        assert options == {"refine": method, "method": "linear", "dering": False}


def keys(table, path=""):
    """At all depths. A list of records counts as its first one."""
    if isinstance(table, list):
        return keys(table[0], path) if table else set()
    if not isinstance(table, dict) or path in ("/seconds", "/versions"):
        return set()
    return {name for key, each in table.items() for name in {f"{path}/{key}"} | keys(each, f"{path}/{key}")}


COARSE = "--truncation 5 --grid 5 --directions 1 --image-mesh-size 0.4 --no-plots"
BALL = "run off-center-ball --solver bem --degree 5 --noise 1e-3"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "line"),
    [
        ("edges-result objects-result", f"{BALL} --refine objects"),
        (
            "tank-result",
            "reconstruct readings.npz --tank tank.toml --frames 2 --reference-frames 1 --truth phantom.toml "
            "--truncation 9 --grid 9",
        ),
        ("series", "series readings.npz --tank tank.toml --reference-frames 1"),
    ],
)
def test_summaries_keep_their_keys(tmp_path, names, line):
    command, *arguments = line.split()
    run_here(command, *COARSE.split(), *arguments, "-o", tmp_path, cwd=V2)
    for name in names.split():
        then, now = (keys(json.loads((each / "summary.json").read_text())) for each in (V2 / name, tmp_path))
        assert len(then) > 40 and then - now == set()


def test_errors_and_built_in_names():
    assert issubclass(eit3d.InputError, ValueError) and issubclass(eit3d.ComputationError, RuntimeError)
    assert issubclass(eit3d.Eit3dWarning, UserWarning)
    assert eit3d.random_phantom(seed=3) == eit3d.load_phantom(source="random-3")
    names = "act5-sphere box-cylinder concentric-ball head-stroke heart-lungs homogeneous off-center-ball shell"
    assert all(eit3d.load_phantom(name).name == name for name in [*names.split(), "smooth-bump"])


@pytest.mark.slow
def test_the_steps_in_python():
    eit3d.write_mesh(phantom="off-center-ball", path="m.msh", tank=None, mesh_size=0.4, comm=ALONE)
    data = eit3d.forward(phantom="off-center-ball", tank=None, mesh="m.msh", comm=ALONE, **FORWARD)
    assert data.degree == 4
    again = eit3d.BoundaryData.from_point_cloud(data.to_point_cloud())
    np.testing.assert_allclose(again.dtn_difference, data.dtn_difference, atol=1e-9)
    noisy = eit3d.add_noise(data=data, **NOISE)
    assert eit3d.operator_norm(matrix=noisy.dtn_difference - data.dtn_difference) == pytest.approx(noisy.noise_level)
    assert has(eit3d.add_noise(data, snr=100).provenance["noise"], "model seed level relative_level snr")
    eit3d.save_data(data=noisy, path="d.npz")

    given = {"tank": None, "prior": "shell", "comm": ALONE, **RECONSTRUCTION}
    result = eit3d.reconstruct(data="d.npz", truth="off-center-ball", reference=None, **given)
    whole = eit3d.run(phantom="off-center-ball", mesh="m.msh", absolute=False, **FORWARD, **NOISE, **given)
    np.testing.assert_allclose(whole.conductivity, result.conductivity)
    assert type(result.summary) is dict and RECONSTRUCTION.items() <= result.summary.items()
    assert (result.truncation_radius, result.qhat.shape) == (4, (5, 5, 5))
    assert result.potential.shape == result.truth.shape == (len(result.points),)
    assert result.scattering.xi.shape == result.scattering.zeta.shape == (len(result.scattering.t), 3)
    assert result.relative_l2_error == result.summary["relative_l2_error"]

    whole.summary["mine"] = 7
    whole.warnings.append("my own")
    eit3d.save_result(result=dataclasses.replace(whole, truth=None), directory="out", plots=False, comm=ALONE)
    assert has(summary_in("out"), BALL_KEYS, RUN_KEYS, "mine")
    assert eit3d.load_result(directory="out").warnings[-1] == "my own"
    assert [path.name for path in eit3d.plot(directory="out")] == [
        "slices.png",
        "volume.png",
        "diagnostics.png",
        "uncertainty.png",
    ]
    eit3d.save_qhat(result=result, path="q.dat")
    assert np.loadtxt("q.dat", skiprows=1).shape == (125, 5)


@pytest.mark.parametrize(
    "options",
    [
        {"truncation": "auto", "method": "full", "zeta": "proportional", "window": "sharp", "noise_model": "white"},
        {"truncation": "theory", "method": "exp", "noise_model": "pattern"},
        {"truncation": 3, "method": "calderon", "zeta": "fixed"},
    ],
)
def test_the_other_words(options):
    summary = eit3d.run("shell", solver="bem", degree=4, snr=1e4, **QUICK, **options).summary
    assert all(summary[{"truncation": "truncation_rule"}.get(key, key)] in (options[key], "given") for key in options)


@pytest.mark.slow
def test_the_commands():
    assert eit3d.__version__ in command("--version") and "doctor" in command("--help") and "-o" in command("mesh", "-h")
    command("mesh", "off-center-ball", "--mesh-size", 0.4, "--output", "m.msh")
    command("forward", "off-center-ball", "--mesh", "m.msh", *flags(FORWARD), "-o", "d.dat")
    command("noise", "d.dat", *flags(NOISE), "-o", "n.npz")
    shared = ["--prior", "shell", "--qhat", "q.dat", "--no-plots", *flags(RECONSTRUCTION)]
    command("reconstruct", "n.npz", "--truth", "off-center-ball", *shared, "-o", "steps")
    command("run", "off-center-ball", "--mesh", "m.msh", *flags(FORWARD | NOISE), *shared)
    steps, whole = summary_in("steps"), summary_in("results/off-center-ball")
    assert RECONSTRUCTION.items() <= steps.items() and has(whole, BALL_KEYS, RUN_KEYS) and Path("q.dat").exists()
    assert whole["relative_l2_error"] == pytest.approx(steps["relative_l2_error"])
    opposite = {name: not value for name, value in RECONSTRUCTION.items() if isinstance(value, bool)}
    command("reconstruct", "n.npz", "--truth", "shell", *flags(QUICK | opposite), "--no-plots", "-o", "opposite")
    assert opposite.items() <= summary_in("opposite").items()
    assert "summary.json" in command("plot", "nowhere", "--show", status=2)


@pytest.mark.slow
def test_measurements():
    stored = eit3d.load_result(V1 / "tank-result")
    data, empty = (eit3d.load_data(V1 / "tank-result" / name) for name in ("sphere.npz", "homogeneous.npz"))
    np.savez("d.npz", I=data.currents, U=np.dstack([data.voltages, 0 * data.voltages]))
    np.savetxt("currents.csv", empty.currents, delimiter=",")
    np.savetxt("empty.csv", empty.voltages[..., 0], delimiter=",")
    again = eit3d.load_data(path="d.npz", frames="1", current_key="I", voltage_key="U")
    assert np.array_equal(again.voltages, data.voltages)
    assert np.array_equal(eit3d.load_data("empty.csv", currents="currents.csv").voltages, empty.voltages)

    Path("can.toml").write_text(
        'shape = "cylinder"\nunits = "cm"\nradius = 8\nheight = 12\nbackground = 0.2\n'
        "electrode = [{ ring = 8, z = -3, size = [4.5, 4] }, { ring = 8, z = 3, size = [4.5, 4] }]"
    )
    keys, quick = ["--current-key", "I", "--voltage-key", "U", "--frames", 1], list(flags(QUICK))
    command("noise", "d.npz", *keys, "--snr", 1e5, "-o", "n.npz")
    command("noise", "empty.csv", "--currents", "currents.csv", "--snr", 1e5, "-o", "e.npz")
    reference = ["--reference", "empty.csv", "--reference-currents", "currents.csv", "--reference-frames", 1]
    tank = ["--tank", "can.toml", "--no-plots", *quick, "--truncation", 5]
    command("reconstruct", "d.npz", *keys, *reference, *tank, "--truth", "off-center-ball", "-o", "out")
    summary = summary_in("out")
    assert has(summary, TANK_KEYS) and has(summary["features"][0], "position diameter contrast")
    assert summary["features"][0]["position"] == pytest.approx(stored.summary["features"][0]["position"], abs=0.02)
    assert summary["background"] == pytest.approx(stored.summary["background"], rel=0.01)

    command("mesh", "off-center-ball", "--tank", "can.toml", "--mesh-size", 0.5, "-o", "m.msh")
    command("forward", "homogeneous", "--tank", "can.toml", "--mesh-size", 0.3, "-o", "empty.npz")
    assert type(eit3d.load_data("empty.npz")) is eit3d.ElectrodeData
    command("run", "off-center-ball", "--absolute", "--snr", 1e5, "--mesh-size", 0.3, *tank, "-o", "absolute")
    assert summary_in("absolute")["image"] == "absolute"
    made = eit3d.ElectrodeData(
        currents=data.currents, voltages=data.voltages, noise_level=1e-5, provenance={"by": "me"}
    )
    assert eit3d.reconstruct(made, tank=stored.tank, reference="e.npz", **QUICK).summary["data"] == {"by": "me"}


@pytest.mark.slow
def test_studies():
    assert "16 cases" in command("study", "study-quick", "--dry-run")
    command("study", V1 / "study.toml", "--ranks-per-case", 1, "-o", "out")
    outcome = eit3d.run_study(file=V1 / "study.toml", directory="out", ranks_per_case=1, comm=ALONE)
    assert (outcome.directory, outcome.computed, outcome.reused, outcome.failed) == (Path("out"), 0, 1, 0)
    (row,), (stored,) = (
        csv.DictReader(Path(each, "results.csv").read_text().splitlines()) for each in ("out", V1 / "study")
    )
    assert list(row)[: len(stored)] == list(stored) and has(outcome.rows[0], *stored)
    assert row["directory"] == stored["directory"] and has(os.listdir("out"), "report.html study.pvd")

"""A program written against release 1, which uses every name, argument, flag and summary key that it offered.

It uses nothing else, and passes on that release. Never change what it asks for.
"""

import csv
import dataclasses
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import eit3d

pytestmark = pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")

V1 = Path(__file__).parent / "stored" / "v1"
ALONE = MPI.COMM_SELF

ARGUMENTS = {
    "Ball": "center radius",
    "BoundaryData": "dtn_difference background noise_level provenance",
    "Box": "center size axes",
    "Bump": "center radius",
    "Cylinder": "center radius height axis",
    "Electrode": "center radius size",
    "ElectrodeData": "currents voltages noise_level provenance",
    "Ellipsoid": "center radii axes",
    "Inclusion": "shape conductivity name",
    "Phantom": "inclusions background name units function",
    "Reconstruction": "mesh conductivity potential truth scattering qhat summary phantom tank",
    "Tank": "vessel electrodes background contact_impedance name",
    "add_noise": "data noise",
    "forward": "phantom",
    "load_data": "path",
    "load_phantom": "source folder",
    "load_result": "directory",
    "load_tank": "source folder",
    "operator_norm": "matrix",
    "plot": "directory",
    "random_phantom": "seed",
    "reconstruct": "data",
    "run": "phantom",
    "run_study": "file directory",
    "save_data": "data path",
    "save_qhat": "result path",
    "save_result": "result directory",
    "write_mesh": "phantom path",
}
"""What could be given by position. The calls below use the other arguments."""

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
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_"))}
    arguments = [sys.executable, "-P", "-m", "eit3d", *map(str, arguments)]
    done = subprocess.run(arguments, input="", capture_output=True, text=True, timeout=300, env=environment)
    assert done.returncode == status, done.stderr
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


def test_names_and_the_order_of_arguments():
    assert has(eit3d.__all__, "ComputationError Eit3dWarning InputError __version__", *ARGUMENTS)
    for name, arguments in ARGUMENTS.items():
        parameters = inspect.signature(getattr(eit3d, name)).parameters.values()
        positional = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
        assert positional[: len(arguments.split())] == arguments.split()
    assert issubclass(eit3d.InputError, ValueError) and issubclass(eit3d.ComputationError, RuntimeError)
    assert issubclass(eit3d.Eit3dWarning, UserWarning)


def test_shapes_and_phantoms():
    center, axes = (0.1, 0, 0), ((0, 1, 0), (1, 0, 0), (0, 0, 1))
    shapes = [
        eit3d.Ball(center=center, radius=0.2),
        eit3d.Bump(center=center, radius=0.2),
        eit3d.Ellipsoid(center=center, radii=(0.1, 0.2, 0.3), axes=axes),
        eit3d.Box(center=center, size=(0.1, 0.4, 0.3), axes=axes),
        eit3d.Cylinder(center=center, radius=0.1, height=0.4, axis=(1, 0, 0)),
    ]
    for shape in shapes:
        assert shape.farthest(np.eye(3))[0] == pytest.approx([0.3, 0, 0]) and shape.level(np.array([0.2, 0, 0])) == 0.5
        assert shape.outline().shape[1] == len(shape.frame) == 3 and shape.outer_radius >= shape.half_widths.max()
    assert shapes[1].profile(np.array(center)) == 1
    inclusion = eit3d.Inclusion(shape=shapes[0], conductivity=4, name="a")
    phantom = eit3d.Phantom(inclusions=[inclusion], background=2, name="p", units="cm", function=None)
    points = np.array([center, (0.9, 0, 0)])
    assert phantom.conductivity(points).tolist() == [4, 2] and phantom.region(points).tolist() == [1, 0]
    assert phantom.piecewise_constant and phantom.label(index=0) == "inclusion 1 (a)"
    assert phantom.rescaled(length=10, conductivity=2, units="mm").inclusions[0].shape.radius == 2
    with pytest.raises(eit3d.InputError):
        phantom.check_inside(domain=eit3d.Ball((0, 0, 0), 0.2), domain_name="it")
    assert eit3d.random_phantom(seed=3) == eit3d.load_phantom(source="random-3")
    assert len(eit3d.load_phantom("phantom.toml", folder=V1).inclusions) == 5
    names = "act5-sphere box-cylinder concentric-ball head-stroke heart-lungs homogeneous off-center-ball shell"
    assert all(eit3d.load_phantom(name).name == name for name in [*names.split(), "smooth-bump"])


def test_tanks():
    electrodes = [eit3d.Electrode(center=(0.1, 0, 0), radius=0.02), eit3d.Electrode((-0.1, 0, 0), size=(0.02, 0.04))]
    vessel = eit3d.Ball((0, 0, 0), 0.1)
    tank = eit3d.Tank(vessel=vessel, electrodes=electrodes, background=0.5, contact_impedance=0.01, name="t")
    assert (tank.radius, tank.in_unit_ball().radius, tank.fill(phantom=eit3d.Phantom()).background) == (0.1, 1, 0.5)
    assert tank.wall_frame(index=0)[1][2].tolist() == [1, 0, 0] and tank.prism(index=0).radius == 0.02
    assert np.linalg.norm(tank.outline(index=1, grown=1.1), axis=1) == pytest.approx(0.1)
    assert electrodes[1].flat_outline(count=8).max(axis=0) == pytest.approx(electrodes[1].half_widths)
    assert len(eit3d.load_tank(source="tank.toml", folder=V1).electrodes) == 6
    counts = [len(eit3d.load_tank(name).electrodes) for name in ("act5-box", "ball-32", "ball-64", "ball-128")]
    assert counts == [32, 32, 64, 128]


@pytest.mark.slow
def test_the_steps_in_python():
    eit3d.write_mesh(phantom="off-center-ball", path="m.msh", tank=None, mesh_size=0.4, comm=ALONE)
    data = eit3d.forward(phantom="off-center-ball", tank=None, mesh="m.msh", comm=ALONE, **FORWARD)
    assert has(data.provenance["forward"], "seconds warnings unknowns", *FORWARD) and data.degree == 4
    assert data.check_is_difference() is None and data.dtn[1, 1] == 1 + data.dtn_difference[1, 1]
    np.testing.assert_allclose(
        eit3d.BoundaryData.from_point_cloud(matrix=data.to_point_cloud()).dtn, data.dtn, atol=1e-9
    )
    noisy = eit3d.add_noise(data=data, **NOISE)
    assert eit3d.operator_norm(matrix=noisy.dtn_difference - data.dtn_difference) == pytest.approx(noisy.noise_level)
    assert has(eit3d.add_noise(data, snr=100).provenance["noise"], "model seed level relative_level snr")
    eit3d.save_data(data=noisy, path="d.npz")

    given = {"tank": None, "prior": "shell", "comm": ALONE, **RECONSTRUCTION}
    result = eit3d.reconstruct(data="d.npz", truth="off-center-ball", reference=None, **given)
    whole = eit3d.run(phantom="off-center-ball", mesh="m.msh", absolute=False, **FORWARD, **NOISE, **given)
    np.testing.assert_allclose(whole.conductivity, result.conductivity)
    assert type(result.summary) is dict and RECONSTRUCTION.items() <= result.summary.items()
    assert (result.truncation_radius, result.qhat.shape, result.domain.radius, result.tank) == (4, (5, 5, 5), 1, None)
    assert result.potential.shape == result.truth.shape == (len(result.points),) and result.mesh.cells.shape[1] == 10
    assert result.scattering.xi.shape == result.scattering.zeta.shape == (len(result.scattering.t), 3)
    assert result.relative_l2_error == result.summary["relative_l2_error"] and result.phantom.name == "off-center-ball"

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
    assert data.electrode_count == 16 and data.reciprocity()[0] < 1e-9 and data.voltage_noise() is None
    np.testing.assert_allclose(data.resistance(), data.voltages[..., 0] @ data.inverse_currents, atol=1e-9)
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
    assert list(row)[: len(stored)] == list(stored) and has(outcome.rows[0], *stored) and outcome.total == 1
    assert row["directory"] == stored["directory"] and has(os.listdir("out"), "report.html study.pvd")

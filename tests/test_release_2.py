"""The names, arguments, flags and summary keys of release 2. Never change what this asks for."""

import inspect
import json
from functools import reduce

import pytest
from support import ROOT, cli

import eit3d
from eit3d.cli.parser import build_parser, parse

ARGUMENTS = {
    "Ball": "center radius",
    "BoundaryData": "dtn_difference background noise_level provenance background_susceptivity",
    "Box": "center size axes",
    "Bump": "center radius",
    "Cylinder": "center radius height axis",
    "Electrode": "center radius size",
    "ElectrodeData": "currents voltages noise_level provenance",
    "Ellipsoid": "center radii axes",
    "EllipticCylinder": "center radii height",
    "Inclusion": "shape conductivity name susceptivity",
    "Phantom": "inclusions background name units function background_susceptivity",
    "Readings": "drive sense values times noise_level relative open_ended provenance",
    "Reconstruction": "mesh conductivity potential truth scattering qhat summary phantom tank direct_conductivity"
    " susceptivity imaginary_potential truth_susceptivity direct_susceptivity",
    "Surface": "points triangles patches",
    "Tank": "vessel electrodes background contact_impedance name snap_distance stimulation "
    "background_susceptivity contact_reactance",
    "add_noise": "data noise snr seed noise_model",
    "forward": "phantom tank mesh protocol current comm",
    "load_data": "path frames current_key voltage_key currents frequency",
    "load_phantom": "source folder",
    "load_result": "directory",
    "load_tank": "source folder",
    "operator_norm": "matrix",
    "plot": "directory x y z tank",
    "random_phantom": "seed wide",
    "reconstruct": "data truth tank reference prior protocol current exclude real phase comm",
    "run": "phantom tank mesh prior absolute protocol current comm",
    "run_study": "file directory ranks_per_case recompute comm",
    "save_data": "data path",
    "save_qhat": "result path",
    "save_result": "result directory plots comm",
    "series": "data directory tank reference frames reference_frames full plots protocol current exclude real "
    "phase comm",
    "write_mesh": "phantom path tank mesh_size comm",
    "Reconstruction.plot": "x y z",
    "Reconstruction.sample": "points field",
    "Reconstruction.sample_grid": "shape field",
    "Reconstruction.to_pyvista": "",
    "Readings.from_pairs": "pairs values current",
    "Readings.from_matrix": "currents voltages",
    "Readings.from_pyeit": "protocol voltages current",
}
FLAGS = {
    "run": "output tank protocol mesh current absolute no-plots prior qhat",
    "reconstruct": "output tank reference protocol frames currents frequency reference-frames reference-currents "
    "reference-frequency current-key voltage-key reference-key exclude current real phase no-plots"
    " prior qhat truth",
    "series": "output tank reference protocol frames currents frequency reference-frames reference-currents "
    "reference-frequency current-key voltage-key reference-key exclude current real phase full no-plots",
    "info": "tank reference protocol frames currents frequency reference-frames reference-currents "
    "reference-frequency current-key voltage-key reference-key exclude current real phase",
    "show": "output tank frames currents frequency current-key voltage-key",
    "study": "output dry-run ranks-per-case recompute recompute-older",
    "forward": "output tank protocol mesh current",
    "noise": "output frames currents frequency current-key voltage-key",
    "mesh": "output tank",
    "plot": "show",
    "doctor": "",
}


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


STORED = ROOT / "tests" / "stored" / "v2"
COARSE = "--truncation 5 --grid 5 --directions 1 --image-mesh-size 0.4 --no-plots"
BALL = "run off-center-ball --solver bem --degree 5 --noise 1e-3"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "line"),
    [
        ("edges-result objects-result", f"{BALL} --refine objects"),
        (
            "tank-result",
            "reconstruct readings.npz --tank tank.toml --frames 2 --reference-frames 1 --truth phantom.toml",
        ),
        ("series", "series readings.npz --tank tank.toml --reference-frames 1"),
    ],
)
def test_summaries_keep_their_keys(tmp_path, names, line):
    cli(*line.split(), *COARSE.split(), "-o", tmp_path, cwd=STORED)
    for name in names.split():
        then, now = (keys(json.loads((each / "summary.json").read_text())) for each in (STORED / name, tmp_path))
        assert len(then) > 40 and then - now == set()

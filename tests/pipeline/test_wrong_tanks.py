"""Tanks that are not quite as their model has them: what is simulated, what is fitted, and what is listed."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import BALL_IN_RINGS, FAST, as_read, ball, cli, off_by, outside, quietly

import eit3d
from eit3d.electrodes.readings import read_from

ALL = "electrodes=0.0014,shape=0.02,contacts=0.5,gains=0.01"
QUICK = {"method": "linear", **FAST}


def dish(count):
    angles = 2 * np.pi * np.arange(count) / count
    electrodes = [eit3d.Electrode((0.1 * np.cos(each), 0.1 * np.sin(each), 0), size=(0.004, 0.02)) for each in angles]
    return eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.1, 0.02), electrodes, 0.2)


def rod(contrast=0.05, background=0.2):
    return eit3d.Phantom(
        [eit3d.Inclusion(eit3d.Cylinder((4, 3, 0), 2, 4), background * contrast)], background, units="cm"
    )


def measured(phantom, tank, seed=0, **options):
    exact = eit3d.forward(phantom, tank=tank, protocol="adjacent", seed=seed, **options)
    return eit3d.add_noise(exact, snr=1e4, seed=seed)


def noted(result, words):
    return any(words in each for each in result.summary["notes"])


@pytest.fixture(scope="module")
def shifted(rings):
    return measured("homogeneous", rings, errors="electrodes=0.002")


@pytest.mark.slow
def test_an_empty_tank_with_displaced_electrodes(shifted, rings, tmp_path):
    result = eit3d.reconstruct(shifted, tank=rings, **FAST)
    assert result.summary["features"] == [] and noted(result, "the electrodes' places differ")
    assert "no signal" not in result.summary["truncation_reason"]
    # No reading shows a turn or a lift of all electrodes together, and hardly a tilt.
    true, found = (
        np.array(shifted.provenance["errors"]["electrode_shifts"]),
        np.array(result.summary["electrode_shifts"]),
    )
    assert np.linalg.norm(found - true) < 0.45 * np.linalg.norm(true)
    eit3d.save_result(result, tmp_path)
    assert {"electrodes.png", "uncertainty.png"} <= {*eit3d.load_result(tmp_path).summary["pictures"]}
    eit3d.save_result(quietly(shifted, tank=rings, fit="nothing", **QUICK), tmp_path, plots=False)
    assert not list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_fit_takes_what_it_is_told(shifted, rings, in_rings):
    assert "fitted_unknowns" not in quietly(shifted, tank=rings, fit="nothing", **QUICK).summary
    assert "electrodes" not in quietly(shifted, tank=rings, fit="gains,contacts", **QUICK).summary["fitted_unknowns"]
    data, empty = as_read(in_rings, rings)
    clean, forced = (
        quietly(data, reference=empty, tank=rings, fit=each, **QUICK) for each in ("auto", "Shape, electrodes")
    )
    assert "fitted_unknowns" not in clean.summary and forced.summary["fitted_unknowns"] == ["electrodes", "shape"]
    assert off_by(forced.summary["features"][0], BALL_IN_RINGS) < 1


@pytest.mark.slow
@pytest.mark.parametrize("absolute", [True, False])
def test_a_ball_among_all_errors_at_once(rings, in_rings, absolute):
    data = measured(ball(BALL_IN_RINGS, 2.5, 0.002, background=0.215, units="cm"), rings, 3, errors=ALL)
    result = eit3d.reconstruct(data, reference=None if absolute else as_read(in_rings, rings)[1], tank=rings, **FAST)
    (feature,) = result.summary["features"]
    assert off_by(feature, BALL_IN_RINGS) < 1 and feature["contrast"] < 0.8 and feature["significance"] > 10
    assert absolute or result.summary["liquid_factor"] == pytest.approx(1.075, abs=0.015)


@pytest.mark.slow
def test_frames_do_not_show_a_displacement(shifted, rings, in_rings, tmp_path):
    data, empty = as_read(in_rings, rings)
    shares = np.linspace(0, 1, 12)
    film = replace(empty, values=empty.values + (shifted.values - empty.values) * shares + (data.values - empty.values))
    found = eit3d.series(film, tmp_path, reference=empty, tank=rings, plots=False, **FAST).features
    assert found["frame"].tolist() == list(range(1, 13)) and found["significance"].min() >= 5
    assert np.linalg.norm(100 * np.array([found[each] for each in "xyz"]).T - BALL_IN_RINGS, axis=1).max() < 1
    image = eit3d.Imager(empty, tank=rings, example=film.values)
    assert np.linalg.norm(100 * image.points[image(film.values[:, -1]).argmax()] - BALL_IN_RINGS) < 1.5


@pytest.mark.slow
def test_a_warmer_liquid():
    cold, warm = (
        measured(eit3d.Phantom(background=each, units="m"), dish(16), k) for k, each in enumerate((0.2, 0.212))
    )
    result = quietly(warm, reference=cold, tank=dish(16), **FAST)
    assert result.summary["features"] == [] and noted(
        result, "whole liquid's conductivity, or the gain, changed by +6.0%"
    )


@pytest.mark.slow
def test_a_gradient_is_shown_and_is_no_feature():
    def sloped(points):
        return 1 + 0.3 * points[:, 2]

    result = eit3d.run(sloped, tank="ball-32", snr=1e4, mesh_size=0.3, **FAST)
    assert (
        result.summary["features"] == []
        and result.relative_l2_error < 0.03 < 0.13 < result.summary["errors"]["constant_l2_error"]
    )


@pytest.mark.slow
def test_a_model_that_is_wrong_is_not_called_noise(in_rings, rings):
    empty = as_read(in_rings, rings)[1]
    scrambled = replace(empty, values=empty.values * np.random.default_rng(0).uniform(0.97, 1.03, empty.values.shape))
    result = quietly(scrambled, tank=rings, **QUICK)
    assert result.summary["features"] == [] and "errors of the model" in result.warnings[-1]


@pytest.mark.slow
def test_offsets_of_the_channels_cancel():
    tank = dish(16)
    data, empty = measured(rod(0.5), tank), measured("homogeneous", tank, 1)
    offsets = np.median(np.abs(empty.values)) * 0.3 * np.random.default_rng(0).normal(size=empty.values.shape)
    plain, moved = (
        quietly(
            replace(data, values=data.values + each),
            reference=replace(empty, values=empty.values + each),
            tank=tank,
            **QUICK,
        )
        for each in (0, offsets)
    )
    changes = [np.log(each.conductivity / each.summary["background"]) for each in (plain, moved)]
    assert np.linalg.norm(changes[1] - changes[0]) < 0.2 * np.linalg.norm(changes[0])


def test_errors_are_seeded_and_each_kind_has_its_own_numbers():
    first, again, more, other = (
        eit3d.forward("homogeneous", tank=dish(8), errors=errors, seed=seed)
        for errors, seed in [
            ("contacts=0.5", 1),
            ({"contacts": 0.5}, 1),
            ("gains = 0.1, contacts = .5", 1),
            ("contacts=0.5", 2),
        ]
    )
    assert again.voltages == pytest.approx(first.voltages) and not np.allclose(
        other.voltages, first.voltages, rtol=1e-3
    )
    gains = (more.voltages / first.voltages)[:, 0, 0]
    assert more.voltages == pytest.approx(gains[:, None, None] * first.voltages) and 0.03 < np.log(gains).std() < 0.2
    paired = eit3d.forward("homogeneous", tank=dish(8), protocol="adjacent", errors="contacts=0.5,gains=0.1", seed=1)
    assert len(np.unique((paired.values / read_from(first, paired).values).round(6))) == 8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": "electrode=0.002"}, "electrodes"),
        ({"errors": "electrodes"}, "name each size once"),
        ({"errors": "gains=0,01"}, "name each size once"),
        ({"errors": "shape=2"}, "from 0 to 0.2"),
        ({"errors": "electrodes=0.5"}, "in metres"),
        ({"errors": "gains=0.01", "tank": None}, "goes with"),
        ({"fit": "auto,shape"}, "stands alone"),
        ({"fit": "gain"}, "gains"),
        ({"fit": "shape", "tank": None}, "is for electrodes"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(eit3d.InputError, match=words):
        eit3d.run("homogeneous", **{"tank": dish(16)} | options)


def test_contacts_of_single_electrodes_in_a_tank_file(tmp_path):
    head = 'shape = "cylinder"\nunits = "cm"\nradius = 8\nheight = 12\n'
    tables = "[[electrode]]\nring = 2\nz = -3\nradius = 2\n{}\n"
    tables += "[[electrode]]\nring = 3\nz = 3\nradius = 2\ncontact_impedance = {}\n"

    def loaded(text):
        (tmp_path / "tank.toml").write_text(head + text)
        return eit3d.load_tank(tmp_path / "tank.toml")

    tank = loaded("contact_impedance = 0.005\n" + tables.format("", "[0.01, 0.02, 0.005]"))
    assert tank.contact_factors == (1, 1, 2, 4, 1)
    eit3d.save_result(
        quietly(eit3d.forward("homogeneous", tank=tank), tank=tank, **QUICK), tmp_path / "out", plots=False
    )
    assert eit3d.load_result(tmp_path / "out").tank == tank
    assert loaded(tables.format("contact_impedance = 0.04", "0.04")).contact == pytest.approx(0.04)
    for value, words in ("0.01", "above the first"), ("[1, 2]", "2 values for 3"), ("-1", "positive"):
        with pytest.raises(eit3d.InputError, match=words):
            loaded(tables.format("", value))


@pytest.mark.slow
def test_a_study_draws_other_errors_for_each_seed_on_two_ranks(tank_file, tmp_path):
    (tmp_path / "study.toml").write_text(f"""
        phantom = "homogeneous"
        tank = "{tank_file}"
        errors = "electrodes=0.001,shape=0.01"
        absolute = true
        seeds = [1, 2]
        ranks_per_case = 2
        image_mesh_size = 0.25
    """)
    cli("study", tmp_path / "study.toml", "-o", tmp_path / "out", ranks=2, env={"EIT3D_CACHE": str(tmp_path / "cache")})
    one, other = (json.loads(each.read_text()) for each in (tmp_path / "out").glob("cases/*/summary.json"))
    assert one["data"]["errors"]["strain"] != other["data"]["errors"]["strain"]
    assert all(each["features"] == [] and "electrodes" in each["fitted_unknowns"] for each in (one, other))


@pytest.mark.slow
def test_times_across_midnight(in_rings, rings, tmp_path):
    data, empty = as_read(in_rings, rings)
    film = replace(data, values=np.tile(data.values, 4), times=[86399.8, 86399.9, 0.0, 0.1])
    options = {"reference": empty, "tank": rings, "plots": False, **QUICK}
    assert eit3d.series(film, tmp_path, **options).curve["time"] == pytest.approx([0, 0.1, 0.2, 0.3])
    with pytest.warns(eit3d.Eit3dWarning, match="frame 3 is no later"):
        assert np.isnan(eit3d.series(replace(film, times=[1, 2, 2, 3]), tmp_path, **options).curve["time"]).all()


def test_a_squeezed_rubber_ring_is_noted_and_is_no_feature():
    path, tank = outside("rubber/rubber.mat"), outside("rubber/tank.toml")
    reference, squeezed = (eit3d.load_data(path, voltage_key=key) for key in ("round_empty", "squeezed_empty"))
    result = quietly(squeezed, reference=reference, tank=tank, protocol="adjacent", **FAST)
    assert result.summary["features"] == [] and noted(result, "the vessel's shape differs")

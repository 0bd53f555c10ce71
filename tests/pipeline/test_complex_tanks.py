"""Complex readings."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
from support import as_read, off_by, outside, quietly, run_here
from viewers import browsing

import eit3d
from eit3d import Ball, Inclusion, Phantom, Readings

pytestmark = pytest.mark.slow

LIQUID, CONDUCTIVE, SUSCEPTIVE = 0.2 + 0.02j, (4, -2, 1), (-3.5, 3.5, -1.5)
BALLS = Phantom(
    [Inclusion(Ball(CONDUCTIVE, 2.5), 0.5 + 0.02j), Inclusion(Ball(SUSCEPTIVE, 2.5), 0.2 + 0.12j)], LIQUID, units="cm"
)
QUICK = {"method": "linear", "image_mesh_size": 0.2}


@pytest.fixture(scope="module")
def tank(rings):
    return replace(eit3d.load_tank(rings), background=LIQUID, contact_impedance=0.004 - 0.003j)


@pytest.fixture(scope="module")
def matrices(tank):
    return [eit3d.forward(each, tank=tank, mesh_size=0.2) for each in (BALLS, "homogeneous")]


@pytest.fixture(scope="module")
def readings(matrices, rings):
    return as_read(matrices, rings, "skip-4")


@pytest.fixture(scope="module")
def linear(readings, tank):
    return eit3d.reconstruct(readings[0], reference=readings[1], tank=tank, **QUICK)


def changed(recordings, function):
    name = "values" if isinstance(recordings[0], Readings) else "voltages"
    return [replace(each, **{name: function(getattr(each, name))}) for each in recordings]


def assert_each_in_its_part(result, conductive=CONDUCTIVE, susceptive=SUSCEPTIVE, tolerance=1.2):
    (first,), (second,) = result.summary["features"], result.summary["susceptivity_features"]
    assert off_by(first, conductive) < tolerance and off_by(second, susceptive) < tolerance
    change = result.admittivity - complex(result.summary["background"], result.summary["background_susceptivity"])
    for center, own, other in ((conductive, np.real, np.imag), (susceptive, np.imag, np.real)):
        near = change[np.linalg.norm(100 * result.points - center, axis=1) < 2.5]
        assert np.abs(other(near)).max() < own(near).max() / 3


@pytest.mark.parametrize("kind", ["readings", "matrices"])
def test_each_ball_is_in_its_own_part(request, tank, kind):
    data, reference = request.getfixturevalue(kind)
    result = eit3d.reconstruct(
        data, reference=reference, tank=replace(tank, background=None, background_susceptivity=0)
    )
    assert_each_in_its_part(result)
    assert (result.summary["background"], result.summary["background_susceptivity"]) == pytest.approx((0.2, 0.02), 0.03)
    assert result.data_misfit < 0.4 and result.summary["instrument_phase"] == 0
    if kind == "matrices":
        assert result.summary["contact_reactance"] == pytest.approx(-0.003, rel=0.2)


@pytest.mark.parametrize("kind", ["readings", "matrices"])
def test_an_absolute_image(request, tank, kind):
    result = eit3d.reconstruct(request.getfixturevalue(kind)[0], tank=tank, **QUICK)
    assert off_by(result.summary["susceptivity_features"][0], SUSCEPTIVE) < 2
    assert off_by(result.summary["features"][0], CONDUCTIVE) < 2


@pytest.mark.parametrize("degrees", [25, -90, 140])
def test_the_instruments_phase_is_calibrated(readings, tank, linear, degrees):
    data, reference = changed(readings, lambda values: values * np.exp(1j * np.radians(degrees)))
    result = eit3d.reconstruct(data, reference=reference, tank=tank, **QUICK)
    np.testing.assert_allclose(result.admittivity, linear.admittivity, rtol=1e-8)
    assert result.summary["instrument_phase"] == pytest.approx(degrees, abs=0.1)


def test_a_stated_phase_leaves_the_rest_to_the_liquid(readings, tank, rings, linear):
    data, reference = changed(readings, lambda values: values * np.exp(-0.3j))
    result = eit3d.reconstruct(data, reference=reference, tank=tank, phase=0, **QUICK)
    turn = np.exp(0.3j - 1j * np.radians(linear.summary["instrument_phase"]))
    np.testing.assert_allclose(result.admittivity, turn * linear.admittivity, rtol=1e-8)
    with pytest.raises(eit3d.InputError, match="would not be positive"):
        eit3d.reconstruct(data, reference=reference, tank=rings, phase=120)
    with pytest.raises(eit3d.InputError, match="is for complex readings"):
        eit3d.reconstruct(data, reference=reference, tank=rings, phase=5, real=True)


@pytest.mark.parametrize("kind", ["readings", "matrices"])
def test_conjugated_readings_give_the_conjugate(request, rings, kind):
    recordings, options = request.getfixturevalue(kind), {"tank": rings, "phase": 0, "truncation": 6}
    one, other = (
        quietly(data, reference=reference, image_mesh_size=0.25, **options)
        for data, reference in (recordings, changed(recordings, np.conj))
    )
    np.testing.assert_allclose(other.admittivity, one.admittivity.conj(), rtol=1e-8)


@pytest.mark.parametrize("protocol", [None, "adjacent"])
def test_real_readings_times_a_phase(in_rings, rings, protocol):
    real = as_read(in_rings, rings, protocol) if protocol else in_rings
    real = [replace(each, noise_level=None) for each in real]
    one, zero, turned = (
        quietly(data, reference=reference, tank=rings, phase=0, **QUICK)
        for data, reference in (changed(real, lambda values, f=f: f * values) for f in (1, 1 + 0j, np.exp(-0.5j)))
    )
    assert np.array_equal(zero.conductivity, one.conductivity) and zero.susceptivity is None
    np.testing.assert_allclose(turned.admittivity, np.exp(0.5j) * one.conductivity, rtol=1e-8)


def test_each_channels_own_phase_cancels(readings, tank, linear):
    phases = np.exp(0.25j * np.random.default_rng(0).uniform(-1, 1, (len(readings[0].values), 1)))
    data, reference = changed(readings, lambda values: phases * values)
    result = quietly(data, reference=reference, tank=tank, **QUICK)
    assert np.abs(result.admittivity - linear.admittivity).max() < 0.1 * np.abs(linear.admittivity - LIQUID).max()


@pytest.mark.parametrize(("kind", "fault"), [("readings", "channel"), ("matrices", "channel"), ("readings", "jitter")])
def test_a_poor_imaginary_part_does_not_spoil_the_real_image(request, tank, kind, fault):
    random, recordings = np.random.default_rng(0), request.getfixturevalue(kind)

    def spoil(values):
        errors = 0.1j * random.standard_normal(values.shape)
        return values + errors * np.abs(values) if fault == "channel" else values * np.exp(errors / 4)

    clean = quietly(recordings[0], reference=recordings[1], tank=tank, real=True, **QUICK)
    data, reference = changed(recordings, spoil)
    result = quietly(data, reference=reference, tank=tank, **QUICK)
    one, other = (each.conductivity / each.summary["background"] - 1 for each in (result, clean))
    assert np.linalg.norm(one - other) < (0.02 if fault == "channel" else 0.5) * np.linalg.norm(other)
    assert off_by(result.summary["features"][0], CONDUCTIVE) < 1.2
    assert any("imaginary part" in each for each in result.warnings)


@pytest.mark.parametrize("degrees", [20, -50])
def test_a_poor_channel_at_a_large_phase(readings, tank, linear, tmp_path, degrees):
    random = np.random.default_rng(0)

    def spoil(values):
        return values * np.exp(1j * np.radians(degrees)) + 0.03j * abs(values).mean() * random.normal(size=values.shape)

    data, reference = changed(readings, spoil)
    options = {"reference": reference, "tank": tank, "phase": degrees, **QUICK}
    single = quietly(data, **options).summary
    with pytest.warns(eit3d.Eit3dWarning):
        series = eit3d.series(data, tmp_path, plots=False, **options).summary
    for summary in (single, series):
        assert summary["background"] == pytest.approx(0.2, rel=0.03) and "left out" in summary["warnings"][-1]
        assert summary["conductivity_range"][1] == pytest.approx(linear.conductivity.max(), rel=0.1)
        assert any("susceptivity as conductivity" in each for each in summary["warnings"]) == (degrees == -50)


def test_a_stated_phase_near_half_a_turn(readings, tank, linear):
    data, reference = changed(readings, np.negative)
    result = eit3d.reconstruct(data, reference=reference, tank=tank, phase=180, **QUICK)
    np.testing.assert_allclose(result.admittivity, linear.admittivity, rtol=1e-3)


def test_objects_in_a_tank(readings, tank):
    result = quietly(readings[0], reference=readings[1], tank=tank, refine="objects", truncation=9, image_mesh_size=0.2)
    found = sorted(result.objects.inclusions, key=lambda each: -each.shape.center[0])
    for each, true in zip(found, BALLS.inclusions, strict=True):
        assert np.linalg.norm(100 * np.array(each.shape.center) - true.shape.center) < 0.3
        assert abs(each.admittivity - true.admittivity) < 0.3 * abs(true.admittivity - LIQUID)


def test_one_frequency_against_another(readings, rings, tmp_path):
    """At the higher one the balls appear, and the instrument has another gain and phase."""
    data, reference = readings
    values = np.stack([reference.values, 0.8 * np.exp(-0.4j) * data.values], axis=-1)
    np.savez(tmp_path / "both.npz", drive=data.drive, sense=data.sense, readings=values, frequencies=[1e3, 5e4])
    options = "--frequency", "5e4", "--reference-frequency", 1000, "--tank", rings, "--phase", 0, "--method", "linear"
    done = run_here("reconstruct", tmp_path / "both.npz", *options, "-o", tmp_path / "out", "--no-plots")
    assert "phase is -23." in done.stderr and "50000 Hz; --frequency picks from 1000" in done.stdout
    summary = eit3d.load_result(tmp_path / "out").summary
    assert off_by(summary["features"][0], CONDUCTIVE) < 1.2
    assert off_by(summary["susceptivity_features"][0], SUSCEPTIVE) < 1.2


@pytest.mark.parametrize("full", [False, True])
def test_a_series_shows_both_parts(readings, tank, tmp_path, full):
    data, reference = readings
    values = reference.values + (data.values - reference.values) * [0.5, 1, 0.25]
    options = {"tank": tank, "reference": reference, "truncation": 9, "image_mesh_size": 0.2}
    series = eit3d.series(replace(data, values=values), tmp_path / "out", full=full, plots=not full, **options)
    features = series.susceptivity_features
    assert features["frame"].tolist() == [1, 2, 3] and features["susceptivity"].argsort().tolist() == [2, 0, 1]
    assert np.linalg.norm(100 * np.column_stack([features[each] for each in "xyz"]) - SUSCEPTIVE, axis=1).max() < 1.2
    assert series.curve["mean_susceptivity_change"][:2] @ [2, -1] == pytest.approx(0, abs=1e-3)
    reader = pyvista.get_reader(tmp_path / "out" / "series.exo")
    reader.set_active_time_point(1)
    grid = reader.read().combine()
    for name, center in (("conductivity", CONDUCTIVE), ("susceptivity", SUSCEPTIVE)):
        assert np.linalg.norm(100 * grid.points[grid[name].argmax()] - center) < 2
        assert grid[name].max() == pytest.approx(series.summary[f"{name}_range"][1], rel=1e-5)
    if not full:
        with browsing(tmp_path / "out" / "series.html", tmp_path) as page:
            assert len(page.find_elements("css selector", "figure canvas")) == 6 and page.get_log("browser") == []


def test_the_empty_can_against_eidors():
    theirs = eit3d.load_data(outside("can/can_ref.mat")).values
    ours = eit3d.forward(Phantom(background=LIQUID), tank=outside("can/can_model.mat")).values
    assert np.linalg.norm(ours - theirs) < 0.015 * np.linalg.norm(theirs)

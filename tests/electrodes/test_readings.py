"""The record of readings, protocols, and bare vectors."""

from dataclasses import replace

import numpy as np
import pytest
from support import BALL_IN_RINGS, as_read, off_by, quietly

import eit3d
from eit3d import InputError, Readings
from eit3d.electrodes.calibration import EmptyTank
from eit3d.electrodes.ordering import choose_layout
from eit3d.electrodes.protocols import Layout, layouts, on_driven, scheme
from eit3d.electrodes.readings import BareReadings, read_from
from eit3d.electrodes.recording import Recording
from eit3d.fem.forward import tank_model

LINEAR = {"method": "linear", "image_mesh_size": 0.2}


def test_pairs_become_weights():
    readings = Readings.from_pairs([[1, 2, 4, 3], [3, 1, 2, 0]], [5, np.nan], current=2e-3)
    assert readings.drive.tolist() == [[2e-3, -2e-3, 0, 0], [-2e-3, 0, 2e-3, 0]]
    assert readings.sense.tolist() == [[0, 0, -1, 1], [0, 1, 0, 0]]
    assert not readings.relative and Readings.from_pairs([[1, 2, 3, 4]], [1]).relative


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Readings([[1, 0, 0]], [[0, 1, -1]], [1]), "reading 1 has currents that do not sum"),
        (lambda: Readings([[1, -1, 0]], [[0, 1, 1]], [1]), "weights do not sum"),
        (lambda: Readings([[1, -1, 0]], [[0, 1, -1]], [1, 2]), "shapes"),
        (lambda: Readings([[1, -1, 0]], [[0, 1, -1]], [1], times=[0, 1]), "2 times for 1 frames"),
        (lambda: Readings.from_pairs([[1, 1, 2, 3]], [1]), "drives no current"),
        (lambda: Readings.from_pairs([[0, 1, 2, 3]], [1]), "count from 1"),
        (lambda: Readings.from_pairs([[1, 2, 3, 10**9]], [1]), "from 2 to 256"),
    ],
)
def test_bad_readings(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_named_protocols(rings):
    tank = eit3d.load_tank(rings)
    firsts = {"adjacent": (1, 2, 3, 4, 928), "skip-4": (1, 6, 2, 7, 928), "opposite": (1, 9, 2, 3, 896)}
    for name, (a, b, m, n, count) in firsts.items():
        wanted = scheme(name, tank)
        assert len(wanted.drive) == count and not (wanted.drive * wanted.sense).any()
        assert wanted.drive[0, [a - 1, b - 1]].tolist() == [1e-3, -1e-3]
        assert wanted.sense[0, [m - 1, n - 1]].tolist() == [1, -1]
    with pytest.raises(InputError, match="too few"):
        scheme("skip-31", tank)


@pytest.mark.slow
def test_voltages_against_any_ground_give_the_same_differences(in_rings):
    data = in_rings[0]
    grounds = np.random.default_rng(0).normal(size=(1, *data.voltages.shape[1:]))
    recording = Recording.of(Readings.from_matrix(data.currents, data.voltages + grounds)).in_pairs()
    expected = (recording.sense @ data.resistance() * recording.drive).sum(axis=1)
    np.testing.assert_allclose(recording.values, expected, atol=1e-9)
    assert np.nanmax(np.abs(recording.reciprocals - recording.values)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("rank", [9, 31])
def test_patterns_of_any_rank_with_gaps(in_rings, rings, rank):
    """The data and its reference miss different voltages."""
    random, recordings = np.random.default_rng(rank), []
    for each in in_rings:
        voltages = each.voltages[:, :rank].copy()
        voltages[random.random(voltages.shape) < 0.05] = np.nan
        recordings.append(Readings.from_matrix(each.currents[:, :rank], voltages))
    result = eit3d.reconstruct(recordings[0], reference=recordings[1], tank=rings, **LINEAR)
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1.5
    assert result.summary["background"] == pytest.approx(0.2, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["adjacent", "opposite", "skip-4"])
def test_simulated_protocols_find_a_ball(in_rings, rings, protocol):
    data, reference = as_read(in_rings, rings, protocol)
    summary = eit3d.reconstruct(data, reference=reference, tank=rings).summary
    (feature,) = summary["features"]
    assert off_by(feature, BALL_IN_RINGS) < 1 and feature["contrast"] > 1.5
    assert summary["background"] == pytest.approx(0.2, rel=0.01) and summary["contact_impedance"] is None
    assert summary["model_misfit"] < 0.01 and not summary["relative"]


@pytest.mark.slow
def test_noise_has_its_level(in_rings, rings):
    exact = read_from(in_rings[0], scheme("adjacent", eit3d.load_tank(rings)))
    for model in ("white", "relative", "pattern"):
        errors = eit3d.add_noise(exact, snr=100, noise_model=model).values - exact.values
        assert np.linalg.norm(errors) == pytest.approx(0.01 * np.linalg.norm(exact.values))
        small = np.abs(exact.values) < np.median(np.abs(exact.values))
        assert (errors[small].std() < errors[~small].std() / 3) == (model == "relative")


@pytest.mark.slow
def test_an_absolute_image_from_readings(in_rings, rings):
    result = eit3d.reconstruct(as_read(in_rings, rings, "skip-4")[0], tank=rings, **LINEAR)
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adjacent", "skip-4", "opposite"])
@pytest.mark.parametrize("magnitudes", [False, True])
def test_the_model_decides_each_layout_or_refuses(in_rings, rings, comm, name, magnitudes):
    """Whatever the driven electrodes read, at any gain, and with each reading 3% off."""
    resistance = EmptyTank(tank_model(eit3d.load_tank(rings), comm), 0.01).resistance
    random, decided = np.random.default_rng(0), 0
    for layout in (candidates := [each for each in layouts(name, 32, 16) if not each.transposed]):
        pairs = layout.pairs()
        values = read_from(in_rings[0], Readings.from_pairs(pairs, np.zeros(len(pairs)))).values[:, 0]
        values = np.where(on_driven(pairs), 7, -300 * values) * random.normal(1, 0.03, len(pairs))
        try:
            found, doubt = choose_layout(
                BareReadings.of(np.abs(values) if magnitudes else values), name, resistance, 16
            )
        except InputError as error:
            assert "cannot tell" in str(error)
        else:
            assert np.array_equal(replace(found, backward=False).pairs(), pairs) and not doubt
            assert magnitudes or found.backward == (values[~on_driven(pairs)] < 0).any()
            decided += 1
    assert decided >= len(candidates) / 2


@pytest.mark.slow
def test_bare_magnitudes_give_the_same_image_relative(in_rings, rings):
    readings = as_read(in_rings, rings)
    signed = eit3d.reconstruct(readings[0], reference=readings[1], tank=rings, **LINEAR)
    data, reference = (321 * np.abs(each.values[:, 0]) for each in readings)
    bare = eit3d.reconstruct(data, reference=reference, tank=rings, protocol="adjacent", **LINEAR)
    assert bare.summary["relative"] and bare.summary["background"] == 1
    assert all(word in " ".join(bare.summary["notes"]) for word in ("absolute order", "magnitudes", "relative"))
    assert np.abs(bare.conductivity - signed.conductivity / 0.2).max() < 0.1
    known = eit3d.reconstruct(
        data / 321, reference=reference / 321, tank=rings, protocol="adjacent", current=1e-3, **LINEAR
    )
    assert known.summary["background"] == pytest.approx(0.2, rel=0.01) and not known.summary["relative"]


@pytest.mark.slow
def test_bare_vectors_that_fit_nothing_are_refused(in_rings, rings):
    values = as_read(in_rings, rings)[0].values[:, 0]
    for data, options, message in [
        (np.random.default_rng(0).permutation(values), {"protocol": "adjacent"}, "in no order"),
        (values, {"protocol": "skip-4"}, "in no order"),
        (values[:-1], {"protocol": "adjacent"}, "927 values do not fit"),
        (BareReadings.of(values), {}, "give `protocol`"),
        (values, {"protocol": "adjacnet"}, "did you mean 'adjacent'"),
        (in_rings[0], {"protocol": "adjacent"}, "is for bare vectors"),
        (in_rings[0], {"current": 1e-3}, "but this one does"),
        (in_rings[0], {"exclude": [33]}, "only 32"),
    ]:
        with pytest.raises(InputError, match=message):
            eit3d.reconstruct(data, tank=rings, **options)


@pytest.mark.parametrize("shape", [(208,), (208, 5), (5, 208), (1, 208), (16, 13), (13, 16), (5, 16, 13), (16, 13, 5)])
def test_frames_along_either_axis(shape):
    frame = np.random.default_rng(0).normal(size=208)
    frames = frame[:, None] + 1e-3 * np.arange(np.prod(shape) // 208)
    array = {(13, 16): frames.reshape(16, 13).T if len(frames.T) == 1 else None}.get(shape)
    array = (frames.T if shape[0] in (1, 5) else frames).reshape(shape) if array is None else array
    assert np.array_equal(BareReadings.of(array).values, frames)


@pytest.mark.slow
def test_a_senseless_imaginary_part_is_left_out(in_rings, rings):
    data, reference = as_read(in_rings, rings)
    turned = replace(data, values=data.values + 0.3j * np.random.default_rng(0).permutation(data.values))
    first = quietly(turned, reference=reference, tank=rings, **LINEAR)
    assert "one is real and one complex" in first.warnings[0] and "left out" in first.warnings[1]
    second = eit3d.reconstruct(turned, reference=reference, tank=rings, real=True, **LINEAR)
    third = quietly(data, reference=reference, tank=rings, **LINEAR)
    assert np.array_equal(second.conductivity, third.conductivity) and first.susceptivity is None
    np.testing.assert_allclose(first.conductivity, third.conductivity, rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("step", "order"), [(1, "std"), (3, "rotate_meas"), (8, "fmmu")])
def test_pyeit(step, order):
    """Its own protocol, mesh and solver, for a disc with one object."""
    mesh, protocol = (pytest.importorskip(f"pyeit.{name}") for name in ("mesh", "eit.protocol"))
    from pyeit.eit.fem import EITForward
    from pyeit.mesh.wrapper import PyEITAnomaly_Circle

    disc = mesh.create(16, h0=0.07)
    pairs = protocol.create(16, dist_exc=step, step_meas=1, parser_meas=order)
    filled = mesh.set_perm(disc, anomaly=PyEITAnomaly_Circle(center=[0.4, 0.3], r=0.2, perm=0.3), background=1)
    solver = EITForward(disc, pairs)
    data, reference = (Readings.from_pyeit(pairs, solver.solve_eit(each), 1) for each in (filled.perm, disc.perm))
    angles = np.arctan2(*disc.node[disc.el_pos, 1::-1].T)
    electrodes = [eit3d.Electrode((0.1 * np.cos(each), 0.1 * np.sin(each), 0), size=(0.01, 0.019)) for each in angles]
    tank = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.1, 0.02), electrodes)
    summary = quietly(data, reference=reference, tank=tank, **LINEAR).summary
    assert off_by(summary["features"][0], (4, 3)) < 1 and summary["features"][0]["contrast"] < 0.8
    assert summary["background"] == pytest.approx(1 / 0.02, rel=0.05)  # A sheet of 1 S, spread over the depth.
    assert len(summary["warnings"]) == 1 and "one plane" in summary["warnings"][0]


def test_a_layout_in_words():
    assert "in rotating order" in str(Layout(16, 16, 1, 1, rotating=True))
    assert Layout(16, 16, 1, 1, rotating=True).pairs()[13].tolist() == [2, 3, 4, 5]

"""An argument means the same through every door, and a user's text stays as it is."""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, run_here

import eit3d
from eit3d import Eit3dWarning, InputError
from eit3d.errors import message_of
from eit3d.geometry.baseline import Baseline

RUNS = ROOT / "tests" / "inputs" / "runs"
JAR = RUNS / "jar.toml"


def values_of(data):
    return data.dtn_difference if isinstance(data, eit3d.BoundaryData) else getattr(data, "values", None)


@pytest.mark.parametrize("kind", ["boundary", "readings"])
def test_noise_without_a_seed_is_independent_and_repeatable(small, kind):
    data = small if kind == "boundary" else replace(eit3d.load_data(RUNS / "ball.npz"), provenance={})
    name = "dtn_difference" if kind == "boundary" else "values"

    def draw(factor, **options):
        clean = replace(data, **{name: factor * values_of(data)})
        return (values_of(eit3d.add_noise(clean, 1e-3, **options)) - values_of(clean)).ravel()

    assert abs(np.corrcoef(draw(1), draw(1 + 1e-5))[0, 1]) < 0.25
    np.testing.assert_allclose(draw(1), draw(1 + 1e-14), atol=1e-12)
    assert np.corrcoef(draw(1, seed=0), draw(1 + 1e-5, seed=0))[0, 1] > 0.999
    assert np.array_equal(draw(1), draw(1, seed=eit3d.add_noise(data, 1e-3).provenance["noise"]["seed"]))


@pytest.mark.slow
def test_so_is_that_of_the_command(tmp_path):
    draws = []
    for name in ("ball.npz", "empty.npz"):
        run_here("noise", RUNS / name, "--snr", 100, "-o", tmp_path / name)
        draws.append((eit3d.load_data(tmp_path / name).values - eit3d.load_data(RUNS / name).values)[:, 0])
    assert abs(np.corrcoef(*draws)[0, 1]) < 0.25


@pytest.mark.slow
def test_a_function_is_in_metres_and_siemens_throughout_a_forward_model():
    def bump(points):
        return 0.3 + 0.4 * np.exp(-((points - [0.03, -0.02, 0.01]) ** 2).sum(axis=1) / 0.025**2)

    model = eit3d.ForwardModel(JAR, "adjacent", baseline=bump, mesh_size=0.4)
    np.testing.assert_allclose(model.conductivity, bump(model.points), rtol=1e-9)
    assert np.linalg.norm(model.predict() - model.predict(bump)) < 0.02 * np.linalg.norm(model.predict())


@pytest.fixture(scope="module", params=[{"example": RUNS / "ball.npz"}, {}, {"alpha": 0.1}], ids=str)
def imager(request):
    return eit3d.Imager(RUNS / "empty.npz", tank=JAR, **request.param)


@pytest.mark.slow
def test_an_imager_gives_no_image_of_a_faulty_frame(imager):
    clean = eit3d.load_data(RUNS / "ball.npz").values[:, 0]
    only = np.eye(len(clean))
    faulty = [-clean, 1000 * clean, clean / 1000, *(clean * (1 + (k - 1) * only[0]) for k in (0, 1e-3, -1, 3, 100))]
    with pytest.warns(Eit3dWarning, match="frames 2.*9"):
        images = imager(np.column_stack([clean, *faulty, clean]))
    assert np.isnan(images[:, 1:-1]).all() and np.allclose(images[:, [0, -1]].T, imager(clean))


@pytest.mark.slow
def test_nor_does_it_take_a_strong_object_or_noise_for_a_fault(imager):
    model = eit3d.ForwardModel(JAR, "adjacent", mesh_size=0.4)
    balls = [((5.7, 0, 3), 2.2, 200), ((5.7, 0, 3), 2.2, 1e-3), ((0, 0, 0), 5.5, 200)]
    phantoms = [eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(*x[:2]), x[2])], 0.2, units="cm") for x in balls]
    noisy = eit3d.add_noise(RUNS / "empty.npz", snr=100).values
    assert np.isfinite(imager(np.column_stack([*map(model.predict, phantoms), model.predict() / 3, noisy]))).all()


@pytest.mark.parametrize(
    ("within", "parts"),
    [("lung, left", (1,)), ("Lung,left", (1,)), ("lung", (2,)), ("left, lung", (2, 3)), ("lung, lung, left", (1, 2))],
)
def test_a_name_with_a_comma(within, parts):
    balls = [eit3d.Inclusion(eit3d.Ball((0, 0, 0), 0.4), 2, name) for name in ("lung, left", "lung", "left")]
    assert Baseline.of(eit3d.Phantom(balls), within).within == parts


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
def test_such_a_name_through_the_command_and_a_stored_result(tmp_path):
    options = ["--baseline", RUNS / "comma.toml", "--within", "lung, left", "--truncation", 5, "--no-plots"]
    run_here("reconstruct", RUNS / "ball.npz", "--tank", JAR, *options, "--image-mesh-size", 0.3, "-o", tmp_path)
    assert eit3d.conductivity(eit3d.potential(eit3d.load_scattering(tmp_path))).summary["within"] == "lung, left"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"c4": 3}, {"preset": "paper"}, {"preset": "paper", "dering": True}], ids=str)
def test_what_an_option_implies_holds_for_a_stored_transform(small, tmp_path, options):
    common = {"truncation": 5, "grid": 7, "image_mesh_size": 0.3}
    eit3d.save_result(eit3d.reconstruct(small, **common), tmp_path, plots=False)
    stored = eit3d.conductivity(eit3d.potential(eit3d.load_scattering(tmp_path, **options))).summary
    direct = eit3d.reconstruct(small, **common, **options).summary
    names = "truncation", "grid", "pseudoinverse", "c4", "sharpen", "dering", "fine_grid", "gradient_term"
    assert [stored[name] for name in names] == [direct[name] for name in names]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
def test_a_stored_transform_of_a_flat_tank_gets_the_mesh_that_it_had(tmp_path):
    rim = [eit3d.Electrode((0.1 * np.cos(a), 0.1 * np.sin(a), 0), size=(0.02, 0.02)) for a in np.arange(8) * np.pi / 4]
    tank = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.1, 0.03), rim, 0.2)
    rod = eit3d.Phantom([eit3d.Inclusion(eit3d.Cylinder((4, 0, 0), 2.5, 4), 0.4)], 0.2, units="cm")
    first = eit3d.run(rod, tank=tank, mesh_size=0.4, snr=1e4, truncation=6, sharpen=False)
    eit3d.save_result(first, tmp_path, plots=False)
    again = eit3d.conductivity(eit3d.potential(eit3d.load_scattering(tmp_path)))
    assert first.summary["open_axes"] and first.summary["image_mesh_size"] < 0.1
    np.testing.assert_allclose(again.conductivity, first.conductivity, rtol=1e-7)


@pytest.mark.parametrize("name", ["run 3 --old copy.csv", "run --tank 2.csv", "it's --no-plots.csv"])
def test_a_files_name_is_not_taken_for_an_option(tmp_path, name):
    path, readings = tmp_path / name, eit3d.load_data(RUNS / "ball.npz")
    calls = [
        lambda: eit3d.load_data(path),
        lambda: eit3d.load_tank(path),
        lambda: eit3d.save_data(readings, f"{path}.x"),
        lambda: eit3d.write_mesh("shell", path),
        lambda: eit3d.load_result(path),
    ]
    for call in calls:
        with pytest.raises(InputError) as caught:
            call()
        assert name in str(caught.value) and name in message_of(caught.value)
    path.write_text("a,b,m,n,voltage,gain --x\n1,2,3,4,5,6\n# current 5 mA --y\n")
    with pytest.warns(Eit3dWarning) as warned:
        eit3d.load_data(path)
    texts = " ".join(str(each.message) for each in warned)
    assert texts.count(name) == len(warned) and "gain --x" in texts and "with `current`" in texts

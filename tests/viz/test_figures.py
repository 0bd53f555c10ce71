"""Figures and samples for Python programs."""

from dataclasses import replace

import numpy as np
import pytest
from support import FAST, ball

import eit3d
from eit3d import InputError
from eit3d.viz.diagnostics import draw_diagnostics
from eit3d.viz.volume import build_scene


@pytest.fixture(scope="module")
def result():
    """Without sharpening, since VTK locates points only roughly, which shows at a steep edge."""
    phantom = ball(conductivity=2 + 0.5j, name="one")
    return eit3d.run(phantom, solver="bem", degree=10, noise=1e-2, sharpen=False, **FAST)


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.images and axes.get_title()}


def linear(points):
    return 3 + points @ [1, -0.5, 0.25]


def test_sampling_is_exact_in_curved_cells_too(result):
    points = np.random.default_rng(0).uniform(-1, 1, (40, 50, 3))
    found, inside = (
        replace(result, conductivity=linear(result.points)).sample(points),
        np.linalg.norm(points, axis=-1) <= 1,
    )
    assert np.array_equal(np.isnan(found), ~inside)
    np.testing.assert_allclose(found[inside], linear(points[inside]), atol=1e-9)
    np.testing.assert_allclose(result.sample(result.points, "admittivity"), result.admittivity, atol=1e-3)
    assert np.isnan(result.sample([[np.nan, 0, 0], [np.inf, 0, 0]])).all() and result.sample((0, 0, 0)).shape == ()


def test_sampling_agrees_with_vtk(result):
    import pyvista

    points, grid = np.random.default_rng(1).uniform(-0.4, 0.4, (200, 3)), result.to_pyvista()
    theirs = pyvista.PolyData(points).sample(grid, tolerance=1e-12)  # or VTK extrapolates from nearby cells
    for name in ("conductivity", "susceptivity"):
        np.testing.assert_allclose(result.sample(points, name), theirs[name], atol=1e-4)
    grid["conductivity"][:] = 0
    assert result.conductivity.min() > 0


def test_a_regular_grid(result):
    x, y, z, values = replace(result, conductivity=linear(result.points)).sample_grid((40, 4, 5))
    np.testing.assert_allclose(y, [-0.75, -0.25, 0.25, 0.75])
    assert values.shape == (40, 4, 5) and values[25, 1, 3] == pytest.approx(linear(np.array([x[25], y[1], z[3]])))
    assert np.isfinite(result.sample_grid(30)[3]).mean() == pytest.approx(np.pi / 6, abs=0.01)


def test_plots_cut_where_they_are_asked_to(result):
    found = panels(result.plot(x=0.3, z=[-0.2, 0.9]))
    assert list(found) == [
        f"{kind}, {cut}" for cut in ("x = 0.3", "z = -0.2", "z = 0.9") for kind in ("truth", "reconstruction")
    ]
    through, past = (found[f"reconstruction, z = {z}"].images[0].get_array().max() for z in (-0.2, 0.9))
    assert through > 10 * abs(past)
    assert len(panels(eit3d.plot(result))) == 6 and len(panels(result.plot(y=np.linspace(-1, 1, 4)))) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.plot(z=3), "z = 3 misses the domain, which spans -1 to 1"),
        (lambda result: result.plot(z="top"), "must be a number"),
        (lambda result: result.sample([1, 2]), "shape"),
        (lambda result: result.sample([0, 0, 0], "conductvity"), "did you mean 'conductivity'"),
        (lambda result: result.sample_grid(0.01), "whole number"),
        (lambda result: result.sample_grid(10**6), "limit"),
        (lambda result: eit3d.plot(result.conductivity), "not ndarray"),
        (lambda result: eit3d.plot("out", z=0), "load_result"),
    ],
)
def test_bad_requests(result, call, message):
    with pytest.raises(InputError, match=message):
        call(result)


def test_the_curves_of_the_diagnostics_cross_at_m(result):
    assert "overtakes the signal" in result.summary["truncation_reason"]
    lines = {each.get_label().partition(":")[0]: each.get_data() for each in draw_diagnostics(result).axes[0].lines}
    gap = np.log(lines["noise"][1] / lines["signal"][1])
    before, at, after = np.interp(result.truncation_radius + np.array([-0.3, 0, 0.3]), lines["noise"][0], gap)
    assert before < 0 < after and abs(at) < 0.01


def test_the_legend_of_the_volume_states_its_levels(result):
    props = [each for view in build_scene(result).views for each in view.renderer.GetViewProps()]
    sizes = {each.GetInput(): each.GetTextProperty().GetFontSize() for each in props if each.IsA("vtkTextActor")}
    assert {
        "conductivity 2",
        "susceptivity 0.5",
        f"conductivity above {result.conductivity.max() ** 0.5:.3g}",
    } <= sizes.keys()
    assert len({size for text, size in sizes.items() if text.startswith(("Truth", "Reconstruction"))}) == 1


def test_electrodes_are_numbered_at_their_places(rings):
    figure = eit3d.plot(ball((4, -2, 3), 2, 1.0, background=0.2, units="cm"), tank=rings)
    (wall,) = (axes for axes in figure.axes if "unrolled" in axes.get_title())
    places = {int(each.get_text()): each.get_position() for each in wall.texts}
    np.testing.assert_allclose([places[each] for each in (1, 5, 32)], [[0, -3], [90, -3], [337.5, 3]], atol=1e-9)
    assert len(places) == 32 and list(panels(figure)) == ["z = 3 cm", "y = -2 cm", "x = 4 cm"]


@pytest.mark.parametrize("name", ["homogeneous", "act5-sphere", "smooth-bump", "box-cylinder"])
def test_any_phantom_has_a_picture_for_a_notebook(name):
    assert eit3d.load_phantom(name)._repr_png_().startswith(b"\x89PNG")


def test_a_dead_channel_shows_in_the_picture_of_data():
    pairs = [(a, a % 8 + 1, m, m % 8 + 1) for a in range(8, 0, -1) for m in range(1, 9)]
    values = [1e-3 if m == 3 else a for a, _, m, _ in pairs]
    (image,) = (axes.images[0] for axes in eit3d.plot(eit3d.Readings.from_pairs(pairs, values)).axes if axes.images)
    np.testing.assert_allclose(image.get_array()[:2, 1:4], [[8, 1e-3, 8], [7, 1e-3, 7]])

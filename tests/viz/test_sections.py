from dataclasses import replace

import numpy as np
import pytest
from support import FAST, ball

import eit3d
from eit3d.viz.sections import Section, most_informative_section
from eit3d.viz.slices import draw_slices


@pytest.fixture(scope="module")
def result():
    return eit3d.run(ball(background=2, conductivity=6, name="$x^{"), solver="bem", degree=10, truncation=7, **FAST)


@pytest.mark.parametrize("axis", range(3))
def test_a_section_samples_the_field(result, axis):
    def field(points):
        return 3 + points @ [1, -0.5, 0.25] + points[..., 0] * points[..., 2]

    section = Section(result.domain, axis, 0.3, 60)
    image = section.of_result(replace(result, conductivity=field(result.points)))
    inside = np.linalg.norm(section.points, axis=-1) <= 1
    np.testing.assert_allclose(image[inside], field(section.points[inside]), atol=0.02)
    assert np.isnan(image[~inside]).all()


def test_sections_pass_through_the_inclusion(result):
    for shown in (result, replace(result, phantom=None)):
        np.testing.assert_allclose(
            [most_informative_section(shown, axis).offset for axis in range(3)], [0.3, 0.1, -0.2], atol=0.15
        )


def test_one_colour_scale_about_the_background(result, tmp_path):
    figure = draw_slices(result)
    figure.savefig(tmp_path / "slices.png")
    (limits,) = {image.get_clim() for axes in figure.axes for image in axes.images}
    assert limits == pytest.approx(np.log([1 / 3, 3]))
    assert [each.get_text() for each in figure.axes[-1].get_yticklabels()][::2] == ["0.667", "2", "6"]


def test_no_panel_is_repeated(result, tank_file):
    tank = eit3d.load_tank(tank_file)
    places = [(0.03, 0.02, 0.01), (-0.03, 0.021, 0.01), (0.03, -0.04, 0.012)]
    features = [{"position": each, "diameter": 0.03, "contrast": 2.0} for each in places]
    mesh = result.mesh.placed(tank.radius, np.zeros(3))
    shown = replace(
        result, mesh=mesh, tank=tank, phantom=None, truth=None, summary=result.summary | {"features": features}
    )
    titles = [axes.get_title() for axes in draw_slices(shown).axes if axes.images]
    assert titles == ["z = 1 cm", "y = 2 cm", "x = 3 cm", "x = -3 cm", "y = -4 cm"]
    assert sum(len(axes.images) for axes in shown.plot(z=[0.01, 0.01]).axes) == 1

import re
from contextlib import nullcontext

import numpy as np
import pytest
from support import ball, gap

import eit3d
from eit3d.fem.gmsh_model import gmsh, session

PHANTOM = eit3d.load_phantom("off-center-ball")


def own_mesh(path, tags=((1, ""), (2, "")), radius=1.0, order=2, version=4.1, binary=False):
    """As a user would make it: `tags` has a number and a name for the background and for the ball."""
    with session(RuntimeError, "meshing"):
        occ, shape = gmsh.model.occ, PHANTOM.inclusions[0].shape
        _, (_, [inner]) = occ.fragment([(3, occ.addSphere(0, 0, 0, radius))], [(3, occ.addSphere(*shape.center, 0.3))])
        occ.synchronize()
        (outer,) = set(gmsh.model.getEntities(3)) - {inner}
        for (number, name), (_, volume) in zip(tags, (outer, inner, inner), strict=False):
            gmsh.model.addPhysicalGroup(3, [volume], number, name)
        for name, value in {
            "MeshSizeMax": 0.3,
            "MeshSizeFromCurvature": 14,
            "MshFileVersion": version,
            "Binary": binary,
        }.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
    return path


def solve(**options):
    return eit3d.forward(PHANTOM, degree=3, **options).dtn_difference


@pytest.mark.parametrize(
    "options",
    [
        {"version": 2.2},
        {"version": 2.2, "binary": True},
        {"binary": True, "order": 3},
        {"order": 1},
        {"tags": ((7, "Background"), (3, "ball"))},
    ],
    ids=str,
)
def test_users_meshes(tmp_path, options):
    with pytest.warns(eit3d.Eit3dWarning, match="straight sides") if options.get("order") == 1 else nullcontext():
        matrix = solve(mesh=own_mesh(tmp_path / "my mesh é.msh", **options), order=2)
    assert gap(matrix, solve(solver="bem")) < (0.1 if options.get("order") == 1 else 0.01)


def test_a_written_mesh_gives_the_same_data(tmp_path):
    eit3d.write_mesh(PHANTOM, tmp_path / "a.msh", mesh_size=0.3)
    np.testing.assert_allclose(solve(mesh=tmp_path / "a.msh"), solve(mesh_size=0.3), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tags": ()}, "physical tags"),
        ({"tags": ((1, ""),)}, "must be the unit sphere"),
        ({"tags": ((1, ""), (2, ""), (3, ""))}, "physical tags"),
        ({"tags": ((1, ""), (2, ""), (3, "")), "version": 2.2}, "physical tags"),
        ({"tags": ((1, ""), (5, ""))}, r"physical volumes are \[1, 5\]"),
        ({"radius": 1.5}, "must be the unit sphere"),
    ],
    ids=str,
)
def test_bad_meshes(tmp_path, options, message):
    with pytest.raises(eit3d.InputError, match=message):
        solve(mesh=own_mesh(tmp_path / "a.msh", **options))


@pytest.mark.parametrize("tags", [((1, ""), (2, "")), ((7, "background"), (3, "ball"))])
def test_two_physical_tags_in_one_elementary_volume(tmp_path, tags):
    path = own_mesh(tmp_path / "a.msh", tags, version=2.2)
    text, count = re.subn(r"(?m)^(\d+ 11 2 \d+) \d+ ", r"\1 1 ", path.read_text())
    (tmp_path / "b.msh").write_text(text)
    assert count > 100 and gap(solve(mesh=tmp_path / "b.msh", order=2), solve(mesh=path, order=2)) < 1e-10


def test_truncated_files_and_scripts_are_refused(tmp_path):
    path = own_mesh(tmp_path / "a.msh")
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(eit3d.InputError, match="truncated"):
        solve(mesh=path)
    path.write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(eit3d.InputError, match="not a Gmsh mesh"):
        solve(mesh=path)


def test_a_mesh_of_another_phantom_is_noticed(tmp_path):
    with pytest.warns(eit3d.Eit3dWarning, match="lie elsewhere"):
        eit3d.forward(ball((-0.4, 0, 0)), degree=2, order=1, mesh=own_mesh(tmp_path / "a.msh"))

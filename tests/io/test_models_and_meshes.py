"""EIDORS's images and Gmsh's meshes, in the forms that those programs save them in."""

import numpy as np
import pytest
import pyvista
import scipy.io
from support import ROOT

import eit3d
from eit3d import InputError
from eit3d.fem.gmsh_model import gmsh, session
from eit3d.study.definition import load_study

FILES = ROOT / "tests" / "inputs" / "files"


def tissues(phantom):
    return [value for _, value in phantom.regions]


def image_with(path, **fields):
    """The model of img_plain.mat, whose regions 1 and 2 get the two values of each array among the `fields`."""
    image = scipy.io.loadmat(FILES / "img_plain.mat")["img"][0, 0]
    is_inner = image["elem_data"] < 0.1

    def filled(value):
        if isinstance(value, dict):
            return {name: filled(each) for name, each in value.items()}
        return np.where(is_inner, value[1], value[0]) if isinstance(value, np.ndarray) else value

    scipy.io.savemat(path, {"img": {"fwd_model": image["fwd_model"], **filled(fields)}})
    return path


@pytest.mark.parametrize("name", ["img_plain", "img_resistivity", "img_param_field", "fmdl_and_img"])
def test_an_image_gives_conductivities(name):
    tank = eit3d.load_tank(FILES / f"{name}.mat")
    phantom = tank.fill(eit3d.load_phantom(FILES / f"{name}.mat"))
    assert phantom.conductivity(np.array([[0.045, 0.045, 0.045], [0, 0, 0]])) == pytest.approx([0.5, 0.05])


SIEMENS = np.array([0.5, 0.05])


@pytest.mark.parametrize(
    "fields",
    [
        {"elem_data": np.log(SIEMENS), "current_params": "log_conductivity"},
        {"elem_data": np.log10(SIEMENS), "current_params": "log10_conductivity"},
        {"elem_data": -np.log(SIEMENS), "current_params": "log_resistivity"},
        {"elem_data": -np.log10(SIEMENS), "current_params": "log10_resistivity"},
        {"resistivity": {"elem_data": 1 / SIEMENS}},
        {"log_conductivity": {"elem_data": np.log(SIEMENS)}},
        {"conductivity": {"elem_data": 3.0}, "resistivity": {"elem_data": 1 / SIEMENS}, "data_mapper": "resistivity"},
        {"resistivity": {"elem_data": 3.0}, "elem_data": SIEMENS, "current_params": "conductivity"},
    ],
    ids=lambda fields: "+".join(each if isinstance(each, str) else name for name, each in fields.items()),
)
def test_each_quantity_that_eidors_has(tmp_path, fields):
    assert tissues(eit3d.load_phantom(image_with(tmp_path / "i.mat", **fields))) == pytest.approx(SIEMENS)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"elem_data": SIEMENS, "current_params": "movement"}, "holds 'movement'"),
        ({"conductivity": {"elem_data": SIEMENS}, "resistivity": {"elem_data": SIEMENS}}, "one quantity"),
    ],
)
def test_another_quantity_is_no_phantom_but_its_model_is_a_tank(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        eit3d.load_phantom(path := image_with(tmp_path / "i.mat", **fields))
    assert len(eit3d.load_tank(path).electrodes) == 8


def test_the_tank_names_one_of_two_images(tmp_path):
    with pytest.raises(InputError, match="several images, img_h, img_i"):
        eit3d.load_phantom(images := FILES / "two_images.mat")
    assert tissues(eit3d.load_phantom(images, tank=eit3d.load_tank(FILES / "two_images.toml"))) == [0.5, 0.05]
    (tmp_path / "other.toml").write_text(f'shape = "mesh"\nfile = "{images}"\nvariable = "img_h"\nunits = "m"')
    (tmp_path / "s.toml").write_text(f'phantoms = "{images}"\ntanks = ["{FILES}/two_images.toml", "other.toml"]')
    assert [tissues(case.phantom) for case in load_study(tmp_path / "s.toml").cases] == [[0.5, 0.05], [0.5, 0.5]]


def test_an_image_whose_tissues_are_not_the_tanks_regions(tmp_path):
    image = scipy.io.loadmat(FILES / "img_plain.mat")["img"][0, 0]
    values = np.where(np.arange(750) < 100, 0.1, 0.2)
    scipy.io.savemat(path := tmp_path / "i.mat", {"img": {"fwd_model": image["fwd_model"], "elem_data": values}})
    assert tissues(eit3d.load_phantom(path, tank=eit3d.load_tank(path))) == [0.2, 0.1]
    with pytest.raises(InputError, match="not the tank's regions"):
        eit3d.load_phantom(path, tank=eit3d.load_tank(FILES / "img_plain.mat"))


def test_any_number_of_lists():
    regions = eit3d.load_tank(FILES / "many_lists.mat").regions
    assert regions.numbers == tuple(range(1, 251)) and set(np.bincount(regions.cells.regions)) == {3}


@pytest.mark.parametrize("count", [4, 8])
def test_new_electrodes_take_the_models_stimulation_away(tmp_path, count):
    model = ROOT / "tests" / "inputs" / "formats" / "cube.mat"
    text = f'shape = "mesh"\nfile = "{model}"\nunits = "m"\nelectrode = [{{ ring = {count}, z = 0, radius = 0.005 }}]'
    (tmp_path / "t.toml").write_text(text)
    tank = eit3d.load_tank(tmp_path / "t.toml")
    assert eit3d.load_tank(model).stimulation and not tank.stimulation and len(tank.electrodes) == count


def test_written_cells_are_right_handed(tmp_path):
    model = eit3d.ForwardModel(FILES / "two_images.toml", "adjacent")
    model.solutions(FILES / "two_images.mat", path=tmp_path / "u.vtu")
    grid = pyvista.read(tmp_path / "u.vtu")
    volumes = grid.compute_cell_sizes()["Volume"]
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(0.1**3)
    nodes = grid.points[grid.cells.reshape(-1, 11)[:, 1:]]
    ends = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]  # of VTK's edges
    np.testing.assert_allclose(nodes[:, 4:], nodes[:, ends].mean(axis=2), atol=1e-12)


@pytest.mark.parametrize("name", ["ghosts4", "partitioned2", "negative4", "latin1_name"])
def test_one_mesh_saved_in_several_ways(name):
    plain, tank = (eit3d.load_tank(FILES / f"{each}.toml") for each in ("plain4", name))
    assert tank.regions.numbers == (3, 7) and tank.regions.volumes == pytest.approx(plain.regions.volumes)
    assert tank.regions.names == ("Schädel" if name == "latin1_name" else "ball", "water")
    phantom = eit3d.Phantom(regions={3: 0.05, 7: 0.2})
    (own, mutual), _ = eit3d.ForwardModel(tank).resistance(phantom)
    assert 2 * (own - mutual) == pytest.approx(52.7, abs=0.1)


def test_a_mesh_with_a_byte_order_mark_and_windows_lines(tmp_path):
    content = b"\xef\xbb\xbf" + (FILES / "plain4.msh").read_bytes().replace(b"\n", b"\r\n")
    (tmp_path / "plain4.msh").write_bytes(content)
    (tmp_path / "plain4.toml").write_text((FILES / "plain4.toml").read_text())
    assert eit3d.load_tank(tmp_path / "plain4.toml") == eit3d.load_tank(FILES / "plain4.toml")


def tank_of(folder, build, order=1):
    with session(RuntimeError, "meshing"):
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for _, volume in gmsh.model.getEntities(3):
            gmsh.model.addPhysicalGroup(3, [volume])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 3)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(folder / "v.msh"))
    text = 'shape = "mesh"\nfile = "v.msh"\nunits = "cm"\nelectrode = [{ ring = 4, z = 0, radius = 1 }]'
    (folder / "t.toml").write_text(text)
    return eit3d.load_tank(folder / "t.toml")


def test_volumes_that_were_not_fragmented(tmp_path):
    with pytest.raises(InputError, match="fragment them"):
        eit3d.load_tank(FILES / "unfragmented.toml")
    with pytest.raises(InputError, match="fragment them"):
        tank_of(tmp_path, lambda occ: [occ.addBox(-5, -5, z, 10, 10, 6) for z in (-8, -2)])


@pytest.mark.parametrize("order", [2, 3, 4])
def test_curved_cells_of_any_order_keep_their_volume(tmp_path, order):
    def balls(occ):
        occ.fragment([(3, occ.addSphere(0, 0, 0, 5))], [(3, occ.addSphere(0, 0, 0, 2.5))])

    assert 1e6 * tank_of(tmp_path, balls, order).regions.volumes.min() == pytest.approx(65.45, rel=0.015)
    assert 1e6 * eit3d.load_tank(FILES / "sphere_order3.toml").regions.volumes[0] == pytest.approx(65, rel=0.01)

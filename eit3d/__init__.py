"""Three-dimensional electrical impedance tomography by the direct, regularized CGO method.

The names in `__all__` are the public interface. Each is loaded on first use, so importing the package
starts no MPI and loads no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eit3d.errors import ComputationError, Eit3dWarning, InputError
from eit3d.runtime.pictured import Pictured
from eit3d.version import __version__

if TYPE_CHECKING:
    from eit3d.boundary.data import BoundaryData, operator_norm
    from eit3d.electrodes.data import ElectrodeData
    from eit3d.electrodes.readings import Readings
    from eit3d.geometry.family import random_phantom
    from eit3d.geometry.phantom import Inclusion, Phantom
    from eit3d.geometry.shapes import Ball, Box, Bump, Cylinder, Ellipsoid, EllipticCylinder
    from eit3d.geometry.surface import Surface
    from eit3d.geometry.tank import Electrode, Tank
    from eit3d.io.data_file import load_data, save_data
    from eit3d.io.phantom_file import load_phantom
    from eit3d.io.results.result_files import load_result, save_qhat
    from eit3d.io.results.series_files import load_series
    from eit3d.io.tank_file import load_tank
    from eit3d.pipeline.experiment import run
    from eit3d.pipeline.forward_model import ForwardModel
    from eit3d.pipeline.imager import Imager
    from eit3d.pipeline.output import save_result
    from eit3d.pipeline.plotting import plot
    from eit3d.pipeline.reconstruction import reconstruct
    from eit3d.pipeline.series import series
    from eit3d.pipeline.simulation import add_noise, forward, write_mesh
    from eit3d.pipeline.steps import conductivity, potential, scattering_transform
    from eit3d.pipeline.stored_transform import load_scattering
    from eit3d.result.reconstruction import Reconstruction
    from eit3d.study.runner import run_study

_HOMES = {
    "boundary.data": "BoundaryData operator_norm",
    "electrodes.data": "ElectrodeData",
    "electrodes.readings": "Readings",
    "geometry.family": "random_phantom",
    "geometry.phantom": "Inclusion Phantom",
    "geometry.shapes": "Ball Box Bump Cylinder Ellipsoid EllipticCylinder",
    "geometry.surface": "Surface",
    "geometry.tank": "Electrode Tank",
    "io.data_file": "load_data save_data",
    "io.phantom_file": "load_phantom",
    "io.results.result_files": "load_result save_qhat",
    "io.results.series_files": "load_series",
    "io.tank_file": "load_tank",
    "pipeline.experiment": "run",
    "pipeline.forward_model": "ForwardModel",
    "pipeline.imager": "Imager",
    "pipeline.output": "save_result",
    "pipeline.plotting": "plot",
    "pipeline.reconstruction": "reconstruct",
    "pipeline.series": "series",
    "pipeline.simulation": "add_noise forward write_mesh",
    "pipeline.steps": "conductivity potential scattering_transform",
    "pipeline.stored_transform": "load_scattering",
    "result.reconstruction": "Reconstruction",
    "study.runner": "run_study",
}

__all__ = [
    "Ball",
    "BoundaryData",
    "Box",
    "Bump",
    "ComputationError",
    "Cylinder",
    "Eit3dWarning",
    "Electrode",
    "ElectrodeData",
    "Ellipsoid",
    "EllipticCylinder",
    "ForwardModel",
    "Imager",
    "Inclusion",
    "InputError",
    "Phantom",
    "Readings",
    "Reconstruction",
    "Surface",
    "Tank",
    "__version__",
    "add_noise",
    "conductivity",
    "forward",
    "load_data",
    "load_phantom",
    "load_result",
    "load_scattering",
    "load_series",
    "load_tank",
    "operator_norm",
    "plot",
    "potential",
    "random_phantom",
    "reconstruct",
    "run",
    "run_study",
    "save_data",
    "save_qhat",
    "save_result",
    "scattering_transform",
    "series",
    "write_mesh",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"eit3d.{home}"), name)
    raise AttributeError(f"module 'eit3d' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


Pictured.painter = lambda: __getattr__("plot")

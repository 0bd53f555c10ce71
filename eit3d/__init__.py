"""Three-dimensional electrical impedance tomography by the direct, regularized CGO method.

The names in `__all__` are the public interface, and `__init__.pyi` lists them. Each is loaded on first use, so
importing the package starts no MPI and loads no numerical library.
"""

from lazy_loader import attach_stub

from eit3d.runtime.pictured import Pictured

__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)

Pictured.painter = lambda: __getattr__("plot")

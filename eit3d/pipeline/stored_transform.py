"""A scattering transform from a file, with all that the later steps need and the file can tell."""

from pathlib import Path
from typing import Any

from eit3d import fem
from eit3d.cgo.frequencies import FrequencyGrid, complex_frequencies, imaginary_size
from eit3d.cgo.scattering import Scattering
from eit3d.cgo.transform import Transform
from eit3d.declaration import with_options
from eit3d.direct.images import Setup
from eit3d.direct.problem import Problem, image_mesh_size
from eit3d.direct.search import Truncated
from eit3d.errors import InputError, verbatim
from eit3d.fem.forward import tank_model
from eit3d.geometry.domain import Domain
from eit3d.io.formats import creitive
from eit3d.io.results.result_files import SCATTERING, load_result
from eit3d.io.text import PathLike, about
from eit3d.pipeline.baselines import as_baseline
from eit3d.pipeline.builder import Truth
from eit3d.pipeline.steps import ScatteringTransform, StageState, transform_of
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.result.summary import Summary
from eit3d.runtime.parallel import Comm, on_root, world
from eit3d.settings import ReconstructionSettings

_OF_THE_DATA = "degree background background_susceptivity noise_level noise_facts fit unknowns data"
"""What a summary says of it, which holds for any image."""


@with_options(ReconstructionSettings)
def load_scattering(path: PathLike, *, comm: Comm | None = None, **options: Any) -> ScatteringTransform:
    """The transform of a result's directory or its scattering.npz, or of a `qhat` file of crEITive's. Collective.

    A result brings its tank, its baseline, its truth and its settings, which the `options` override. A `qhat` file is
    taken for that of a real conductivity in the unit ball, with `zeta="fixed"` unless another is given.
    """
    comm, path = world(comm), Path(path)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    if names := sorted(given.keys() & {"truncation", "grid"}):
        raise InputError(f"a stored transform has its own M and K, so it takes no {names[0]}; filter its t instead")
    if on_root(comm, path.is_dir) or path.name == SCATTERING:
        folder = path.parent if path.name == SCATTERING else path
        return transform_of(_of_result(on_root(comm, lambda: load_result(folder)), folder, given, comm))
    with about(path):
        radius, cube = on_root(comm, lambda: creitive.read_qhat(path))
    implied = ReconstructionSettings.implied_by(given)
    settings = ReconstructionSettings.create(
        {"zeta": "fixed"} | implied | given | {"truncation": radius, "grid": len(cube)}
    )
    grid = FrequencyGrid(radius, len(cube))
    zeta = complex_frequencies(grid.points, imaginary_size(grid.norms, radius, settings))
    pairs = Scattering(grid.points, zeta, cube[grid.inside])
    transform = Transform(grid, pairs.t, pairs, 0, reason="the file has it")
    return transform_of(StageState(Setup(Problem(Domain()), settings, None, comm), Truncated(transform), Summary()))


def _of_result(result: Reconstruction, folder: Path, given: dict[str, Any], comm: Comm) -> StageState:
    stored, domain = summary_of(result), Domain(result.tank)
    inversion, fit = stored.inversion, stored.fit
    if stored.is_linear or (stored.baseline_facts and not result.baseline_phantom):
        reason = "the linear method has no scattering transform" if stored.is_linear else "its baseline was a function"
        raise InputError(f"{verbatim(folder)}: {reason}; start from the data")
    own = {"dering": False, "sharpen": False} | ReconstructionSettings.among(stored.settings)  # Older ones lack these.
    own |= {"method": "exp"} if own.get("method") == "calderon" else {}
    # A summary has the cell size that was used. The default is another in the ball around a tank with open walls.
    if own.get("image_mesh_size") == image_mesh_size(
        domain.shape, ReconstructionSettings(fine_grid=own.get("fine_grid", True))
    ):
        own["image_mesh_size"] = None
    own |= ReconstructionSettings.implied_by(given)
    own |= {"truncation": inversion.truncation or None, "grid": None, "regularization": None, "refine": None}
    settings = ReconstructionSettings.create(own | given)
    baseline, axis = as_baseline(result.baseline_phantom, settings.within, domain), None
    if result.tank and fit and fit.unknown_axis:
        fem.prepare(comm)
        model = tank_model(result.tank, comm, None if not baseline or baseline.is_uniform else baseline)
        axis = index if model.is_constant_along(index := "xyz".index(fit.unknown_axis)) else None
    enclosure = round(fit.ball_radius / domain.radius, 2) if fit and fit.open_axes and fit.ball_radius else None
    grid, is_complex = (
        FrequencyGrid(inversion.truncation, len(result.qhat)),
        result.imaginary_potential is not None and bool(result.imaginary_potential.any()),
    )
    transform = Transform(grid, result.qhat[grid.inside], result.scattering, 0, is_complex, inversion.truncation_reason)
    share = inversion.sharpening if stored.settings.get("sharpen") else None
    setup = Setup(Problem(domain, None, axis, baseline, enclosure), settings, None, comm, share)
    notes = [f"the prior {stored.prior} is not stored with t, and so is not used"] * bool(stored.prior)
    notes += ["no feature is listed, since only the data can tell which are significant"] * (
        stored.features is not None
    )
    summary = Summary(
        **{name: getattr(stored, name) for name in _OF_THE_DATA.split()},
        baseline_facts=stored.baseline_facts,
        warnings=list(stored.warnings),
        notes=(stored.notes or []) + notes or None,
    )
    return StageState(setup, Truncated(transform, stored.noise_profile), summary, Truth(result.phantom))

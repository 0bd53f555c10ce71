"""`load_scattering`: a scattering transform from a file, with as much of the later steps' state as the file tells."""

from pathlib import Path
from typing import Any

from eit3d import fem
from eit3d.cgo.frequencies import FrequencyGrid, complex_frequencies, kappa_for
from eit3d.cgo.scattering import Scattering
from eit3d.cgo.sigma import Assumption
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
from eit3d.io.text import PathLike, errors_about
from eit3d.pipeline.baselines import as_baseline
from eit3d.pipeline.builder import Truth
from eit3d.pipeline.steps import ScatteringTransform, StageState, transform_of
from eit3d.result.reconstruction import Reconstruction, summary_of
from eit3d.result.summary import Summary
from eit3d.runtime.parallel import Comm, on_root, world
from eit3d.settings import ReconstructionSettings

_DATA_FACTS = "degree background background_susceptivity noise_level noise_facts fit unknowns data"
"""The fields of a summary that describe the data, and so hold for any image that is made from its transform."""


@with_options(ReconstructionSettings)
def load_scattering(path: PathLike, *, comm: Comm | None = None, **options: Any) -> ScatteringTransform:
    """Read a stored scattering transform, for `potential` to go on from. Collective.

    A result brings its tank, its baseline, its truth and its settings, which the options override. It lacks the data
    and any prior. A `qhat` file is taken for that of a real conductivity in the unit ball, with `zeta="fixed"` unless
    another is given. The options `truncation` and `grid` are refused, since the file has its own.

    Parameters
    ----------
    path : str or path
        A result's directory, its scattering.npz, or a `qhat` file in crEITive's format.
    comm : MPI communicator, optional
        The ranks that share the work of this and the later steps, by default all.

    Returns
    -------
    ScatteringTransform
        A record like the one that `scattering_transform` gives.

    Examples
    --------
    >>> result = eit3d.run("off-center-ball", solver="bem", degree=8, noise=1e-3)
    >>> eit3d.save_result(result, "stored", plots=False)
    >>> t = eit3d.load_scattering("stored")
    >>> unsharpened = eit3d.conductivity(eit3d.potential(t, sharpen=False))
    """
    comm = world(comm)
    path = Path(path)
    overrides: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    refused = sorted(overrides.keys() & {"truncation", "grid"})
    if refused:
        raise InputError(f"a stored transform has its own M and K, so it takes no {refused[0]}; filter its t instead")
    if on_root(comm, path.is_dir) or path.name == SCATTERING:
        folder = path.parent if path.name == SCATTERING else path
        result = on_root(comm, lambda: load_result(folder))
        return transform_of(_state_of_result(result, folder, overrides, comm))
    with errors_about(path):
        radius, cube = on_root(comm, lambda: creitive.read_qhat(path))
    implied = ReconstructionSettings.implied_by(overrides)
    settings = ReconstructionSettings.create(
        {"zeta": "fixed"} | implied | overrides | {"truncation": radius, "grid": len(cube)}
    )
    grid = FrequencyGrid(radius, len(cube))
    zeta = complex_frequencies(grid.points, kappa_for(grid.norms, radius, settings))
    pairs = Scattering(grid.points, zeta, cube[grid.inside])
    transform = Transform(grid, pairs.t, pairs, 0, reason="the file has it")
    setup = Setup(Problem(Domain()), settings, None, comm)
    return transform_of(StageState(setup, Truncated(transform), Summary()))


def _state_of_result(result: Reconstruction, folder: Path, overrides: dict[str, Any], comm: Comm) -> StageState:
    """Rebuild the state after the first step from a `result` that was read from a `folder`. Collective.

    The `overrides` take the place of the result's own options.
    """
    stored = summary_of(result)
    domain = Domain(result.tank)
    inversion, fit = stored.inversion, stored.fit
    if stored.is_linear or (stored.baseline_facts and not result.baseline_phantom):
        reason = "the linear method has no scattering transform" if stored.is_linear else "its baseline was a function"
        raise InputError(f"{verbatim(folder)}: {reason}; start from the data")
    # The summaries of older releases lack these two options.
    options = {"dering": False, "sharpen": False} | ReconstructionSettings.among(stored.settings)
    if options.get("method") == "calderon":
        options |= {"method": "exp"}
    # A summary has the cell size that was used. The default is another in the ball around a tank with open walls.
    default_size = image_mesh_size(domain.shape, ReconstructionSettings(fine_grid=options.get("fine_grid", True)))
    if options.get("image_mesh_size") == default_size:
        options["image_mesh_size"] = None
    options |= ReconstructionSettings.implied_by(overrides)
    options |= {"truncation": inversion.truncation or None, "grid": None, "regularization": None, "refine": None}
    settings = ReconstructionSettings.create(options | overrides)
    baseline = as_baseline(result.baseline_phantom, settings.within, domain)
    constant_axis = None
    if result.tank and fit and fit.unknown_axis:
        fem.prepare(comm)
        model = tank_model(result.tank, comm, None if not baseline or baseline.is_uniform else baseline)
        blind_axis = "xyz".index(fit.unknown_axis)
        constant_axis = blind_axis if model.is_constant_along(blind_axis) else None
    enclosure = round(fit.ball_radius / domain.radius, 2) if fit and fit.open_axes and fit.ball_radius else None
    grid = FrequencyGrid(inversion.truncation, len(result.qhat))
    is_complex = result.imaginary_potential is not None and bool(result.imaginary_potential.any())
    transform = Transform(grid, result.qhat[grid.inside], result.scattering, 0, is_complex, inversion.truncation_reason)
    # Release 3 stored no assumption, but left a smooth body unsharpened.
    was_smooth = stored.settings.get("sharpen") and inversion.sharpening < 0.5 and not stored.detection
    assumption: Assumption = inversion.assumption or ("slopes" if was_smooth else "edges")
    setup = Setup(Problem(domain, None, constant_axis, baseline, enclosure), settings, None, comm, assumption)
    notes = list(stored.notes or [])
    if stored.prior:
        notes.append(f"the prior {stored.prior} is not stored with t, and so is not used")
    if stored.features is not None:
        notes.append("no feature is listed, since only the data can tell which are significant")
    summary = Summary(
        **{name: getattr(stored, name) for name in _DATA_FACTS.split()},
        baseline_facts=stored.baseline_facts,
        warnings=list(stored.warnings),
        notes=notes or None,
    )
    return StageState(setup, Truncated(transform, stored.noise_profile), summary, Truth(result.phantom))

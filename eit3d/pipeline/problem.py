"""The door: either kind of data becomes one `Problem`, and nothing after it asks which kind it was."""

from dataclasses import replace

from eit3d.boundary.data import BoundaryData
from eit3d.electrodes.preparation import Handling, check_measurements
from eit3d.errors import InputError
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.tank import Tank
from eit3d.inverse.problem import Problem
from eit3d.io.formats import Data
from eit3d.pipeline.baselines import as_baseline, tank_on, with_baseline
from eit3d.pipeline.in_ball import in_ball
from eit3d.pipeline.in_tank import fitter_on, in_tank, with_noise_level
from eit3d.result.summary import Summary
from eit3d.runtime.parallel import Comm
from eit3d.runtime.progress import timed
from eit3d.settings import ERRORS, ReconstructionSettings


def pose(
    data: Data,
    reference: Data | None,
    domain: Domain,
    settings: ReconstructionSettings,
    comm: Comm,
    handling: Handling = Handling(),  # noqa: B008
    known: Phantom | None = None,
) -> tuple[Problem, Summary]:
    """The problem that this data sets on a `known` baseline, and what is known so far. Collective."""
    baseline = stated = as_baseline(known, settings.within, domain)
    if isinstance(data, BoundaryData):
        if domain.tank or handling:
            options = "--protocol, --current, --phase and --exclude go" if handling else "--tank goes"
            raise InputError(f"{options} with electrode data, but this is a Dirichlet-to-Neumann map")
        if reference is not None and not isinstance(reference, BoundaryData):
            raise InputError("the --reference must be a Dirichlet-to-Neumann map too")
        check_method(settings, domain.tank)
        if handling.real:
            data, reference = data.real_part(), reference and reference.real_part()
        with timed(seconds := dict[str, float](), "choice"):
            problem, summary = in_ball(data, reference, baseline, settings, comm)
    else:
        if domain.tank is None:
            raise InputError("electrode data needs the --tank that it was measured in")
        if isinstance(reference, BoundaryData):
            raise InputError("the --reference must be electrode data too")
        both, tank = with_noise_level(data, reference, settings), tank_on(domain.tank, known)
        with timed(seconds := dict[str, float](), "completion"):
            check_measurements(*both, handling, tank)
            fitter, baseline = fitter_on(baseline, both, handling, tank, settings, comm)
            problem, summary, _ = in_tank(fitter, baseline, data.provenance, comm)
    return problem, with_baseline(replace(summary, seconds=seconds), problem.baseline, stated, domain)


def check_method(settings: ReconstructionSettings, tank: Tank | None) -> None:
    """Refuse a method that the domain does not have."""
    if settings.method == "linear" and not tank:
        raise InputError("--method linear is for electrodes; for a Dirichlet-to-Neumann map, use --method calderon")
    if (settings.regularization != "smooth" or settings.alpha) and not tank:
        raise InputError("--regularization and --alpha are for electrodes; here --truncation regularizes")
    if not tank and (names := [name for name in ERRORS if settings.fits(name)]):
        raise InputError(f"--fit {names[0]} is for electrodes; a Dirichlet-to-Neumann map can have its baseline fitted")

"""From a potential to a `Reconstruction`: the last step, and what is then measured, refined or put on a baseline."""

from dataclasses import dataclass, replace

import numpy as np

from eit3d.cgo.steps import Potential
from eit3d.errors import ComputationError, InputError, message_of
from eit3d.geometry.phantom import Phantom
from eit3d.inverse.check import Agreement, Check, is_about_the_fit
from eit3d.inverse.direct import Direct, DirectMethod, Scattered
from eit3d.inverse.precision import Precision
from eit3d.inverse.problem import Problem
from eit3d.pipeline.assembly import Lister, direct_result, direct_summary, refined_result, with_precision
from eit3d.pipeline.baselines import on_baseline, scored_as_change
from eit3d.pipeline.refinement import METHODS
from eit3d.result.reconstruction import Reconstruction, amended, summary_of
from eit3d.result.summary import Summary
from eit3d.runtime.progress import timed


@dataclass(frozen=True, eq=False)
class Course:
    """What one step hands on to the next: the `method` with its data, what that has `scattered`, and the `summary`.

    The `truth`, and what was there `before`, serve only to measure errors. A user may have `edited` t or q on the way.
    """

    method: DirectMethod
    scattered: Scattered
    summary: Summary
    truth: Phantom | None = None
    before: Phantom | None = None
    edited: bool = False

    def with_edit(self, name: str) -> "Course":
        """After a user has changed that quantity."""
        notes = [*(self.summary.notes or []), f"{name} was edited, so the result has no uncertainty and no resolution"]
        return replace(self, summary=replace(self.summary, notes=notes), edited=True)

    def finished(self, source: Potential) -> Reconstruction:
        """Collective."""
        method, truth = self.method, self.truth
        setting, baseline, refine = method.setting, method.setting.baseline, method.settings.refine
        direct = method.image(self.scattered, source)
        summary = direct_summary(direct, self.summary, method.settings, method.prior, method.comm)
        if np.iscomplexobj(direct.image.conductivity) and not summary.is_complex:
            summary = replace(summary, background_susceptivity=0.0)
        lister = Lister(setting, method.comm)
        result = direct_result(direct, summary, setting.domain, None if baseline else truth, lister)
        if refine in METHODS:
            result = _refined(result, lister, direct, refine)
        if not (self.edited or summary_of(result).refinement) and isinstance(setting, Problem):
            with timed(seconds := summary_of(result).seconds, "uncertainty"):
                result = with_precision(result, self._precision(setting, direct))
            result = amended(result, seconds=seconds)
        if baseline:
            return on_baseline(result, baseline, truth, self.before)
        return scored_as_change(result, truth, self.before) if truth and self.before else result

    def _precision(self, problem: Problem, direct: Direct) -> Precision:
        if (direct.image.conductivity == 1).all():
            return Precision.of_blank(len(direct.mesh.points))
        found = problem.precision(direct.image.source, self.method.settings, direct.mesh, self.method.comm)
        return replace(found, uncertainty=found.uncertainty * problem.allows(direct.mesh.points))


def _refined(result: Reconstruction, lister: Lister, direct: Direct, method: str) -> Reconstruction:
    """The `result` of the `direct` image stays if its refinement fails. Collective."""
    summary, problem, comm = summary_of(result), lister.problem, lister.comm
    if not isinstance(problem, Problem):
        raise InputError("a refinement needs the data; start from scattering_transform")
    try:
        with timed(summary.seconds, method):
            if (direct.image.conductivity == 1).all():
                raise ComputationError("the direct image is blank")
            refined = METHODS[method](problem, direct, summary.background_admittivity, comm)
    except (ComputationError, InputError) as error:
        failure = f"--refine {method} failed, so the result is the direct image: {message_of(error)}"
        return amended(result, warnings=[*summary.warnings, failure], seconds=summary.seconds)
    found = comm.bcast(Agreement.of(problem.misfits(Check.DEGREE), refined.change))
    kept = [each for each in summary.warnings if not is_about_the_fit(each)]
    summary = replace(
        summary,
        warnings=kept + found.warnings + refined.warnings,
        notes=(summary.notes or []) + refined.notes or summary.notes,
    )
    return refined_result(result, refined, found.misfit, summary, lister)

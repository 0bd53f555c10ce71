"""The problem that a Dirichlet-to-Neumann map sets."""

from dataclasses import replace
from functools import partial

import numpy as np

from eit3d.boundary.data import BoundaryData
from eit3d.cgo.denoising import NoiseEstimate, estimate_noise, without_hidden_part
from eit3d.electrodes.tissues import LAYER
from eit3d.geometry.admittivity import written
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.geometry.phantom import Phantom
from eit3d.inverse.peeling import map_shows_layer, peel, wall_factor
from eit3d.inverse.problem import BallProblem, Problem
from eit3d.result.summary import NoiseFacts, Summary
from eit3d.runtime.parallel import Comm, on_root
from eit3d.settings import ReconstructionSettings


def in_ball(
    data: BoundaryData,
    reference: BoundaryData | None,
    baseline: Baseline | None,
    settings: ReconstructionSettings,
    comm: Comm,
) -> tuple[Problem, Summary]:
    """With what is known of it so far. Collective."""
    if not reference and (not baseline or baseline.is_uniform):
        return on_root(comm, partial(_in_uniform_ball, data, baseline, settings))
    uniform = Baseline(Phantom(background=(reference or data).background_admittivity))  # type: ignore[arg-type]
    if not baseline and reference:
        summary = on_root(comm, partial(_in_uniform_ball, reference, None, settings))[1]
        uniform, doubts = Baseline(Phantom(background=summary.background_admittivity)), summary.warnings  # type: ignore[arg-type]
    peeled = peel(
        data,
        reference,
        baseline or uniform,
        settings.fits("baseline") if baseline else False,
        settings.noise_level,
        comm,
    )
    background = peeled.baseline.phantom.background_admittivity
    inner = replace(
        data, dtn_difference=peeled.matrix, background=background.real, background_susceptivity=background.imag
    )
    problem, summary = _posed(inner, peeled.noise, baseline and peeled.baseline, replace(settings, shrink=False))
    warnings = summary.warnings + (peeled.warnings if baseline else [each for each in doubts if LAYER in each])
    return replace(problem, low_rank=bool(baseline and settings.shrink)), replace(
        summary, warnings=warnings, features=[] if baseline else None
    )


def _in_uniform_ball(
    data: BoundaryData, baseline: Baseline | None, settings: ReconstructionSettings
) -> tuple[Problem, Summary]:
    stated, notes = settings.noise_level or data.noise_level, []
    noise = estimate_noise(data.dtn_difference, stated)
    if settings.fits("baseline") is not False and (factor := wall_factor(data, noise, settings.fit == "auto")) != 1:
        notes.append(f"the background is fitted, and is {written(factor, 4)} times the stated one")
        data = data.with_background(factor * data.background_admittivity)
        noise = estimate_noise(data.dtn_difference, stated and stated / abs(factor))
    problem, summary = _posed(data, noise, baseline, settings)
    layer = [f"the data differs from that of a uniform ball {LAYER}"] * map_shows_layer(data.dtn_difference, noise)
    return problem, replace(summary, warnings=summary.warnings + layer, notes=notes + (summary.notes or []) or None)


def _posed(
    data: BoundaryData, noise: NoiseEstimate, baseline: Baseline | None, settings: ReconstructionSettings
) -> tuple[BallProblem, Summary]:
    matrix, stated = data.dtn_difference, noise.source == "the stated level"
    if settings.shrink:
        matrix, noise = without_hidden_part(matrix, noise, stated)
    hidden = np.isrealobj(matrix) and np.iscomplexobj(data.dtn_difference)
    return BallProblem(Domain(), None, matrix, noise, baseline=baseline), Summary(
        degree=data.degree,
        background=data.background,
        background_susceptivity=data.background_susceptivity if data.is_complex else None,
        noise_level=noise.level,
        noise_facts=NoiseFacts(noise.source, noise.measured_level),
        data=dict(data.provenance),
        warnings=noise.warnings,
        notes=["the imaginary part holds no signal above its noise"] if hidden else None,
    )

"""Running a study: only the cases that are missing, on whichever ranks are free."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from eit3d.declaration import Option
from eit3d.errors import ComputationError, Eit3dWarning, InputError
from eit3d.io.results.result_files import STUDY, load_result
from eit3d.io.text import PathLike
from eit3d.pipeline.folders import ARRAYS, REPORT, TABLE, OutputFolder, check_writable, output_folder
from eit3d.result.reconstruction import Reconstruction
from eit3d.runtime.cache import cache_directory
from eit3d.runtime.parallel import Comm, on_root, shared_errors, world
from eit3d.runtime.progress import case_progress, progress_bars, status
from eit3d.runtime.threads import reproducible, shared_cores
from eit3d.study import arrays as training
from eit3d.study import table
from eit3d.study.case import Case
from eit3d.study.definition import RANKS_PER_CASE, Study, load_study
from eit3d.study.dispatch import work_queue
from eit3d.study.store import Store
from eit3d.version import is_older

_RECOMPUTE = Option("compute stored cases again", bool, words=("older",))


@dataclass(frozen=True)
class StudyResult:
    """The outcome of `run_study`.

    Attributes
    ----------
    directory : Path
        The study's directory.
    computed, reused, failed : int
        The numbers of cases that this run computed, found already stored, and failed to compute.
    rows : list of dict
        The rows of results.csv, one for each case.
    older : int
        The number of rows that an older version of eit3d computed.
    """

    directory: Path
    computed: int
    reused: int
    failed: int
    rows: list[dict[str, Any]] = field(repr=False)
    older: int = 0

    @property
    def total(self) -> int:
        """The number of cases."""
        return len(self.rows)


def run_study(
    file: PathLike,
    directory: PathLike,
    *,
    ranks_per_case: int | None = None,
    recompute: bool | str = False,
    arrays: int | None = None,
    comm: Comm | None = None,
) -> StudyResult:
    """Run or resume a study, and write its table and its report. Collective.

    A case that fails is recorded and counted, and raises no error.

    Parameters
    ----------
    file : str or path
        A TOML file, or the name of a built-in study such as "study-quick".
    directory : str or path
        The folder for results.csv, report.html, study.pvd and the stored cases.
    ranks_per_case : int, optional
        The number of ranks that work on one case together. It overrides the file's.
    recompute : bool or "older"
        Stored cases are reused, unless this is true, or is "older" and an older version of eit3d stored them.
    arrays : int, optional
        Also write arrays.h5, with each row's data, and its image and its truth on this many voxels along each axis.
    comm : MPI communicator, optional
        The ranks that share the cases. The default is all ranks.

    Returns
    -------
    StudyResult
        The `rows` of results.csv, and the counts `computed`, `reused`, `failed` and `older`.

    Examples
    --------
    >>> from pathlib import Path
    >>> lines = ['phantoms = ["concentric-ball"]', 'solver = "bem"', "degree = 6", "truncation = 4"]
    >>> _ = Path("sweep.toml").write_text("\\n".join(lines))
    >>> outcome = eit3d.run_study("sweep.toml", "sweep")
    >>> outcome.total, outcome.failed
    (1, 0)
    """
    recompute = _RECOMPUTE.check("recompute", recompute)
    voxels = 0 if arrays is None else training.VOXELS.check("arrays", arrays)
    comm = world(comm)
    store = Store(Path(directory))
    with status("Checking the study"):
        study = on_root(comm, lambda: load_study(file))
    ranks = study.ranks_per_case if ranks_per_case is None else RANKS_PER_CASE.check("ranks_per_case", ranks_per_case)
    if voxels:
        training.check_alike(study)
    with ExitStack() as stack:

        def begin() -> OutputFolder:
            check_writable(store.directory, is_directory=True)
            claimed = stack.enter_context(output_folder(store.directory, "study", [ARRAYS] if voxels else []))
            store.prepare()
            cache_directory("data")  # Its warning would be lost among the cases'.
            return claimed

        folder = on_root(comm, begin)
        pending = [study.cases[index] for index in on_root(comm, lambda: _pending(study, store, recompute))]
        with shared_cores(comm), reproducible():
            _share_out(study, pending, partial(_compute_case, store, voxels), comm, ranks)
            lacking = on_root(comm, lambda: _without_arrays(study, store, voxels))
            if lacking:
                cases = [study.cases[index] for index in lacking]
                _share_out(study, cases, partial(_add_arrays, store, voxels), comm, ranks)
        with status("Writing the table and the report"):
            rows = on_root(comm, lambda: _write_outputs(study, store, folder))
            if voxels:
                on_root(comm, lambda: training.gather(study, store, voxels, folder.stage / ARRAYS))
                on_root(comm, folder.publish)
        failed = on_root(comm, lambda: sum(store.record(c) is None or bool(store.failure(c)) for c in pending))
    reused = len(rows) - len(pending)
    return StudyResult(store.directory, len(pending) - failed, reused, failed, rows, table.count_older(rows))


def _pending(study: Study, store: Store, recompute: bool | str) -> list[int]:
    """The indices of the cases to compute.

    One case of each forward problem comes first, so that no rank waits for the data that another is simulating.
    """
    missing = [
        index
        for index, record in enumerate(map(store.record, study.cases))
        if record is None or recompute is True or (recompute and is_older(record.version))
    ]
    first = set({study.cases[index].forward_key: index for index in reversed(missing)}.values())
    return sorted(missing, key=lambda index: index not in first)


def _without_arrays(study: Study, store: Store, voxels: int) -> list[int]:
    """The indices of the stored cases that lack their training arrays. There are none if `voxels` is 0."""
    cases = enumerate(study.cases if voxels else [])
    return [index for index, case in cases if store.record(case) and not training.are_stored(case, store, voxels)]


def _share_out(study: Study, pending: list[Case], work: Callable[[Case, Comm], str], comm: Comm, ranks: int) -> None:
    """Do the `work` for each `pending` case, on groups of `ranks` ranks, and show the progress. Collective."""
    group: Any = comm.Split(comm.rank // ranks, comm.rank)
    with (
        shared_errors(comm),
        case_progress(len(study.cases) - len(pending), len(study.cases)) as report,
        work_queue(comm, group, len(pending), report) as next_index,
        progress_bars(False),
        warnings.catch_warnings(action="ignore", category=Eit3dWarning),  # Each case records its own.
    ):
        outcome = None
        while (index := next_index(outcome)) is not None:
            outcome = f"{study.label(pending[index])}: {work(pending[index], group)}"
    group.Free()


def _compute_case(store: Store, voxels: int, case: Case, group: Comm) -> str:
    """Compute and store one case, or store why it failed, and return a line for the log. Collective on `group`."""
    # Only these errors reach all ranks of a group together. A rank by itself can go on after any.
    recoverable = (InputError, ComputationError) if group.size > 1 else Exception
    start = time.perf_counter()
    try:
        result = case.compute(group)
    except recoverable as error:
        reason = str(error) if isinstance(error, InputError | ComputationError) else repr(error)
        on_root(group, lambda: store.save_failure(case, reason))
        return f"failed: {reason}"
    except (OSError, MemoryError) as error:
        # The rest of the group may be waiting for this rank, so this must not wait for them in turn.
        raise RuntimeError(f"{error!r} in a case of {case.choices['phantom']}") from error
    on_root(group, lambda: store.save(case, result, time.perf_counter() - start))
    if voxels:
        _add_arrays(store, voxels, case, group, result)
    return f"error {result.relative_l2_error:.4f}"


def _add_arrays(store: Store, voxels: int, case: Case, group: Comm, result: Reconstruction | None = None) -> str:
    """Write a stored case's training arrays, from its `result` or else from its files. Collective on `group`."""
    measured = case.measured(group)
    on_root(group, lambda: training.save(case, store, voxels, result or load_result(store.folder(case)), *measured))
    return "arrays added"


def _write_outputs(study: Study, store: Store, folder: OutputFolder) -> list[dict[str, Any]]:
    """Write and publish results.csv, study.pvd and report.html, and return the table's rows."""
    from eit3d.study.report import write_report

    rows = [table.row(number, case, study, store) for number, case in enumerate(study.cases, start=1)]
    table.write_csv(rows, folder.stage / TABLE)
    table.write_collection(rows, folder.stage / STUDY)
    write_report(study, rows, store, folder.stage / REPORT)
    folder.publish()
    return rows

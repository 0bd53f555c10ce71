"""Timing whole processes, for the parts of `benchmark.py`. They work in one folder, with its own cache."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

PAPER = "--preset paper --no-plots"
SINGLE_THREADED = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def command(arguments: str, ranks: int = 1) -> list[str]:
    launcher = [shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}") or "mpirun"]
    return [*([*launcher, "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", "eit3d", *arguments.split()]


def measure(arguments: list[str], status: int = 0, **environment: str) -> Cost:
    # A child's peak counts the memory of the process that forked it, so a small one does the forking.
    code = (
        "import resource, subprocess, sys, time; start = time.perf_counter()\n"
        "status = subprocess.run(sys.argv[1:], stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode\n"
        "print(status, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, env=os.environ | environment
    )
    ended, seconds, kilobytes = map(float, done.stdout.split())
    if ended != status:
        raise SystemExit(f"{' '.join(arguments)} ended with status {ended:g}:\n{done.stderr[-2000:]}")
    return Cost(seconds, kilobytes / 1e6)


def run(arguments: str, ranks: int = 1, repeats: int = 1, status: int = 0, **environment: str) -> Cost:
    """The median of some runs."""
    costs = [measure(command(arguments, ranks), status, **environment) for _ in range(repeats)]
    return sorted(costs, key=lambda cost: cost.seconds)[repeats // 2]


def say(what: str, *results: object) -> None:
    print(f"| {what} | {'; '.join(map(str, results))} |", flush=True)


def summary() -> dict:
    return json.loads(Path("out/summary.json").read_text())


def forget(*kinds: str) -> None:
    for kind in kinds:
        shutil.rmtree(Path("cache", kind), ignore_errors=True)


def by_turns(jobs: list[Callable[[], Cost]], rounds: int, *forgotten: str) -> list[Cost]:
    """The median cost of each job over some `rounds`, each time without those kinds of entry in the cache."""
    costs = []
    for job in rounds * jobs:
        forget(*forgotten)
        costs.append(job())
    own = (costs[index :: len(jobs)] for index in range(len(jobs)))
    return [Cost(*np.median([(each.seconds, each.gigabytes) for each in group], axis=0)) for group in own]

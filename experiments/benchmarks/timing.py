"""What every benchmark case returns, and how it times two rivals fairly."""

import dataclasses
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """One row of the table.

    Attributes:
      seconds, peer_seconds: the time for one `unit` of the work, compilation apart.
      compile_seconds: what jsleep's first call took beyond a later one.
      agreement: how closely the outputs matched. A case raises if they do not match.
      peak_mb: jsleep's peak resident memory, taken before the peer is imported or in a process of its own.
    """

    work: str
    peer: str
    unit: str
    seconds: float
    peer_seconds: float
    compile_seconds: float
    agreement: str
    peak_mb: float
    remark: str = ""

    def __post_init__(self) -> None:
        if self.seconds <= 0:  # Some cases subtract a short run's time from a long one's.
            raise RuntimeError(f"{self.work}: the machine is too busy for this measurement.")


def markdown_row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `work` takes, and its result. It must wait for its own results."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_turn(ours: Callable[[], Any], peer: Callable[[], Any], rounds: int = 3) -> tuple[float, float]:
    """The median times of two warmed-up rivals, alternated so that both meet the same machine."""
    times = [(timed(ours)[0], timed(peer)[0]) for _ in range(rounds)]
    return statistics.median(t[0] for t in times), statistics.median(t[1] for t in times)


def peak_mb() -> float:
    """This process's peak resident memory so far."""
    return _megabytes(resource.getrusage(resource.RUSAGE_SELF))


def run_python(arguments: list[str], environment: Mapping[str, str]) -> float:
    """Runs Python to its end, and returns its peak resident memory in MB."""
    command = [sys.executable, "-Wignore", *arguments]
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise AssertionError(f"python {' '.join(arguments)} failed")
    return _megabytes(usage)


def _megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

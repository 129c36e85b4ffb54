"""jsleep beside its peers, timed in turn in one run. Measured figures: docs/measurements.md.

    python -m experiments.benchmark --data=FOLDER [CASE...]

FOLDER holds ucd-nights and sleep-edf-20-features. Each case gets a new process, so that compile time and peak
memory are its own. Run it on an idle machine.
"""

import concurrent.futures
import importlib.metadata
import multiprocessing
import os
import platform
import re
import tempfile
from pathlib import Path

from absl import flags

from experiments.benchmarks.timing import Comparison
from jsleep import cli, runtime
from jsleep.errors import InputError, suggestion

# Each case's module. A case's process imports that one alone, as the others would add to its memory.
CASES = {
    **dict.fromkeys(["frft_features", "block_features", "frft"], "features"),
    "frft_bilstm_training": "training",
    **dict.fromkeys(["cascaded_lstm", "cnn1d", "cnn_lstm", "sleepeegnet"], "steps"),
    **dict.fromkeys(["tinysleepnet", "usleep", "seqsleepnet"], "steps"),
    "flax_cnn": "flax_cnn",
    **dict.fromkeys(["scoring_process", "scoring_batch"], "scoring"),
}
_FLAGS = flags.FlagValues()
flags.DEFINE_string("data", None, "the folder of real data.", _FLAGS)


def measure(case: str, data: Path) -> Comparison:
    with tempfile.TemporaryDirectory() as cache:  # Empty, or nothing would compile.
        os.environ["JSLEEP_CACHE"] = cache
        return getattr(importlib.import_module(f"experiments.benchmarks.{CASES[case]}"), case)(data)


def machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "torch", "yasa"))
    return (
        f"{runtime.cpu_count()} cores of {named[1] if named else platform.machine()}; {', '.join(versions)}"
    )


def row(result: Comparison) -> str:
    times = (f"{s * 1e3:.3g} ms" if s < 1 else f"{s:.3g} s" for s in (result.seconds, result.peer_seconds))
    ratio = f"**{result.peer_seconds / result.seconds:.3g}**"
    cost = f"{result.compile_seconds:.1f} s", f"{result.peak_mb:,.0f} MB"
    return (
        f"| {' | '.join([result.work, result.peer, result.unit, *times, ratio, *cost, result.agreement])} |"
    )


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in CASES]:
        raise InputError(f"There is no case {unknown[0]!r}. {suggestion(unknown[0], CASES)}")
    if not _FLAGS.data or not Path(_FLAGS.data, "ucd-nights").is_dir():
        raise InputError("Give --data=FOLDER, a folder that holds ucd-nights and sleep-edf-20-features.")
    print(f"{machine()}\n")
    print(
        "| Work | Peer | Unit | jsleep | The peer | Ratio | Compile | Peak memory | Agreement |\n"
        + "|---" * 9
        + "|"
    )
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # It would hide the time to compile.
    remarks = []
    for name in names or CASES:
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(measure, name, Path(_FLAGS.data).resolve()).result()
        print(row(result), flush=True)
        remarks += [f"\n{result.work}: {result.remark}"] if result.remark else []
    print(*remarks)


if __name__ == "__main__":
    cli.run(main, _FLAGS, f"{__doc__}\nCases: {', '.join(CASES)}")

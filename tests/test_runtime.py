import concurrent.futures
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from jsleep import runtime
from jsleep.kernels import device
from jsleep.training import stack


@pytest.fixture(autouse=True)
def two_cores_on_the_main_thread(monkeypatch):
    this_thread = threading.current_thread()
    monkeypatch.setattr(runtime, "cpu_count", lambda: 2)
    monkeypatch.setattr(threading, "main_thread", lambda: this_thread)


def test_items_run_side_by_side_and_come_back_in_order():
    second_is_done = threading.Event()

    def square(number):
        if number == 0:
            assert second_is_done.wait(60)
        second_is_done.set()
        return number**2

    assert runtime.in_threads(square, range(5)) == [0, 1, 4, 9, 16]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        runtime.in_threads(lambda number: 1 / number, [1, 0, 2])


def test_a_worker_starts_no_threads_of_its_own():
    def work():
        return {threading.get_ident(), *runtime.in_threads(lambda _: threading.get_ident(), range(4))}

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert len(pool.submit(work).result()) == 1


@pytest.mark.parametrize(
    "flags, expected",
    [
        ("--other", "--other --xla_gpu_shard_autotuning=false"),
        ("--xla_gpu_shard_autotuning=true", "--xla_gpu_shard_autotuning=true"),
    ],
)
@pytest.mark.slow
def test_processes_do_not_share_out_autotuning_unless_asked(monkeypatch, flags, expected):
    seen = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *_, **__: seen.append(os.environ["XLA_FLAGS"]))
    monkeypatch.setattr("jax.experimental.multihost_utils.sync_global_devices", lambda _: None)
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    monkeypatch.setenv("XLA_FLAGS", flags)
    runtime.join_processes("127.0.0.1:1234", 2, 0)
    assert seen == [expected]


@pytest.mark.slow
def test_an_option_that_xla_lacks_costs_no_run(monkeypatch):
    monkeypatch.setitem(device._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    folds = stack.Stack(2)
    assert folds.get(folds.map(lambda x: 2 * x, once=True)(folds.put(np.arange(2)))).tolist() == [0, 2]
    assert "xla_backend_optimization_level" in device.compiler_options(once=True)
    assert not runtime.xla_has("--xla_gpu_no_such_option=false")


@pytest.mark.slow
def test_the_users_logging_is_left_alone(tmp_path):
    script = f"""
import logging, absl.logging, numpy as np
from etils import epath

def state():
    absl_logger = absl.logging.get_absl_logger()
    return [(log.level, log.handlers[:], log.filters[:]) for log in (logging.root, absl_logger)]

before = state()
import jsleep
[getattr(jsleep, name) for name in jsleep.__all__]
assert state() == before
jsleep.formats.weight_files.save_arrays(epath.Path({str(tmp_path / "saved")!r}), {{"a": np.ones(2)}})
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)

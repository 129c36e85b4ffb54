"""Getting inputs to the step: resident on the devices, or streamed."""

import functools
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsleep.kernels import device
from jsleep.kernels.numerics import Numerics
from jsleep.runs import memory
from jsleep.training import dataset, feed
from jsleep.training.batches import Plan, Shuffled
from jsleep.training.dataset import MappedInputs
from jsleep.training.stack import Stack
from tests.tiny import ROOT
from tests.training.datasets import dataset_of

INPUTS = dataset_of([9]).inputs
GB = 2**30


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights")
    for number, night in enumerate(np.split(INPUTS, [2, 7])):
        np.save(folder / f"{number}.npy", night)
    return sorted(folder.iterdir())


@given(rows=st.lists(st.integers(0, 8), max_size=12), ordered=st.booleans())
def test_mapped_inputs_read_as_the_array_does(paths, rows, ordered):
    rows = np.array(sorted(rows) if ordered else rows, int)
    for shaped in (rows, rows[:, None]):
        np.testing.assert_array_equal(MappedInputs(paths).take(shaped, axis=0), INPUTS[shaped])


@pytest.mark.parametrize("most, reopens", [(3, False), (2, True)])
def test_maps_stay_open_as_far_as_the_limit_on_files_allows(paths, monkeypatch, most, reopens):
    monkeypatch.setattr(dataset, "_most_open_maps", lambda: most)
    mapped, load, opened = MappedInputs(paths), np.load, []
    monkeypatch.setattr(
        np, "load", lambda *arguments, **options: opened.append(1) or load(*arguments, **options)
    )
    np.testing.assert_array_equal(mapped.take(np.arange(9)), INPUTS)
    assert bool(opened) == reopens


@pytest.mark.parametrize("resident", [True, False])
def test_a_step_gathers_and_blends_its_rows_and_pads_with_a_real_one(paths, resident):
    rows, partners = np.array([[[8, 0, 2, -1]]]), np.array([[[1, 7, -1, 3]]])
    plan = Plan(rows, partners=partners, blend=np.array([[[0.25, 1.0, 0.0, 0.5]]]))
    supply = feed.Supply(INPUTS if resident else MappedInputs(paths), np.arange(9) + 10, resident)
    table, chunk = feed.Feed(Stack(1), supply, [plan]).chunk(0, 1)
    batch = feed.gather(table, jax.tree.map(lambda leaf: leaf[0, 0], chunk))
    expected = [0.75 * INPUTS[8] + 0.25 * INPUTS[1], INPUTS[7], INPUTS[2], INPUTS[2]]
    np.testing.assert_allclose(batch.inputs[0], expected, atol=1e-6)
    assert batch.labels.tolist() == [[18, 10, 12, 0]]


def test_a_pass_over_resident_inputs_sends_under_a_hundredth_of_its_batches_bytes(monkeypatch):
    inputs, stack, sent = np.zeros((640, 1, 3000), np.float32), Stack(5), []
    plans = [Shuffled(32).prediction([np.arange(512) + 32 * fold]) for fold in range(5)]

    def counting(send, *arguments, **options):
        result = send(*arguments, **options)
        sent.extend(leaf.nbytes for leaf in jax.tree.leaves(result))
        return result

    for name in ("device_put", "make_array_from_callback"):
        monkeypatch.setattr(jax, name, functools.partial(counting, getattr(jax, name)))

    def second_pass(supply):
        step = stack.map(
            lambda table, chunk: jax.vmap(feed.gather, (None, 0))(table, chunk).inputs.sum(), shared=1
        )
        for _ in range(2):
            sent.clear()
            for table, chunk in feed.Feed(stack, supply, plans).chunks(0, 4):
                with jax.transfer_guard_host_to_device("disallow"):  # Nothing goes uncounted.
                    step(table, chunk)
        return sum(sent)

    batches = 5 * 512 * inputs[0].nbytes
    assert 0 < second_pass(feed.Supply(inputs, resident=True)) < batches / 100
    assert second_pass(feed.Supply(inputs)) >= batches


def test_streaming_reads_the_next_chunk_before_it_is_asked_for():
    reads = threading.Semaphore(0)

    class Watched:
        shape = INPUTS.shape

        def take(self, *arguments, **options):
            INPUTS.take(*arguments, **options)
            reads.release()

    chunks = feed.Feed(Stack(1), feed.Supply(Watched()), [Shuffled(2).prediction([np.arange(9)])]).chunks(
        0, 1
    )
    next(chunks)
    assert reads.acquire(timeout=60) and reads.acquire(timeout=60) and len(list(chunks)) == 4


def test_cpu_devices_share_one_copy_of_the_inputs():
    program = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
from jsleep.training import dataset, feed, stack
inputs = dataset.aligned_empty((1000, 1, 3000))
table, _ = feed.Supply(inputs, resident=True).table(stack.Stack(3), np.zeros((3, 1), int))
print([shard.data.unsafe_buffer_pointer() - inputs.ctypes.data for shard in table.inputs.addressable_shards])
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).strip() == "[0, 0, 0]"
    )


@pytest.mark.parametrize(
    "groups, files, environment, expected",
    [
        (
            "0::/job/step",
            {"job/memory.max": 3 * GB, "job/memory.current": 2 * GB, "job/step/memory.max": "max"},
            {},
            1.5,
        ),
        ("0::/outside/the/container", {"memory.max": 2 * GB, "memory.current": 2 * GB}, {}, 0.5),
        (
            "4:cpu,memory:/a",
            {"memory/a/memory.limit_in_bytes": 4 * GB, "memory/a/memory.usage_in_bytes": GB},
            {},
            3.25,
        ),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "4096"}, 3),
        ("0::/", {}, {"SLURM_MEM_PER_CPU": "1024", "SLURM_CPUS_ON_NODE": "6"}, 5),
        ("0::/", {}, {"SLURM_MEM_PER_GPU": "4096", "SLURM_GPUS_ON_NODE": "2"}, 7),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "0"}, 100),
    ],
)
def test_the_memory_available_is_the_least_that_any_limit_leaves(
    monkeypatch, tmp_path, groups, files, environment, expected
):
    (tmp_path / "cgroup").write_text(groups + "\n")
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
        (tmp_path / name).with_name("memory.stat").write_text(
            f"inactive_file {GB // 2}\ntotal_active_file {GB // 4}\n"
        )
    monkeypatch.setattr(memory, "_PROCESS_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory.os, "environ", environment)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 100 * GB}))
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: type("Memory", (), {"rss": GB}))
    assert memory.available_bytes() == expected * GB


def test_fast_leaves_precision_to_the_device_and_xla_knows_the_deterministic_option(monkeypatch):
    x = np.ones((1, 2, 2), np.float32)
    programs = [
        Stack(1, numerics=n).map(lambda x: x @ x).lower(x).as_text()
        for n in (Numerics(), Numerics(precision="fast"))
    ]
    assert ["HIGHEST" in program for program in programs] == [True, False]
    monkeypatch.setattr(device, "kind", lambda: "gpu")
    options = device.compiler_options(deterministic=True)
    assert options and not device.compiler_options()
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1) == 2  # An unknown option is an error.


@given(st.lists(st.integers(0, 6), min_size=4, max_size=4).filter(any))
def test_padding_is_filled_from_its_own_sequence_or_with_a_whole_real_one(lengths):
    mask = np.arange(6)[None] < np.array(lengths)[:, None]
    values = np.where(mask, 1 + np.arange(24).reshape(4, 6), 0)
    result = np.asarray(jax.jit(feed.filled)(values, mask))
    assert (result[mask] == values[mask]).all()
    for length, row, sequence in zip(lengths, result, values, strict=True):
        assert set(row) == set(sequence[:length]) if length else row.tolist() in result[mask[:, 0]].tolist()

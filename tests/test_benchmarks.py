"""The benchmarks still run, and what they count is right. No test looks at a time."""

import importlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsleep
from experiments import benchmark, interval_coverage
from experiments.benchmarks import projection, roofline, steps


def test_every_case_exists():
    for case, module in (benchmark.CASES | benchmark.BASELINES).items():
        assert callable(getattr(importlib.import_module(f"experiments.benchmarks.{module}"), case))


@pytest.mark.slow
def test_a_step_is_timed_only_beside_a_peer_that_gives_the_same_logits(monkeypatch):
    for setter in ("jsleep.runtime.configure", "torch.set_flush_denormal", "torch.set_num_threads"):
        monkeypatch.setattr(setter, lambda *_, **__: None)  # What they set would outlast the test.
    config = jsleep.load_experiment("cnn1d")
    (phase,) = jsleep.override(config, config.tiny).build(jsleep.Source(("Fpz-Cz",))).phases
    jobs = [steps.Job(phase, (1, 3000), {}, 1)]
    row = dict(zip(benchmark.COLUMNS, benchmark.cells(steps.compare("cnn1d", jobs)), strict=True))
    assert row["Peer"] == "PyTorch" and float(row["Agreement"].split()[2]) < 1e-4

    monkeypatch.setattr("experiments.benchmarks.torch_networks.INPUT_GAIN", 1.0)
    with pytest.raises(AssertionError, match="differ from PyTorch's"):
        steps.compare("cnn1d", jobs)


def test_the_roofline_counts_a_product_once_for_each_turn_of_a_loop():
    def program(x, weights):
        return jax.lax.scan(lambda x, _: (x @ weights, None), x, length=7)[0]

    (kernel,) = roofline.kernels(jax.make_jaxpr(program)(jnp.ones((3, 5)), jnp.ones((5, 5))).jaxpr)
    assert kernel == roofline.Kernel(calls=7, operations=2 * 3 * 5 * 5, n_bytes=4 * (15 + 25 + 15))


def test_the_projection_counts_the_updates_of_yildirims_schedule():
    """100 passes over 70% of the epochs, in batches of 32."""
    table = next(table for table in projection.TABLES if table.paper == "yildirim")
    (cost,) = projection.costs(projection.runs(table)[0], table.size, ())
    assert cost.updates == 100 * math.ceil(0.7 * sum(table.size.stages) / 32)
    assert 0 < cost.gpu_seconds[0] < cost.gpu_seconds[1]


def test_intervals_hold_the_accuracy_of_alike_subjects_about_95_times_in_100(monkeypatch):
    monkeypatch.setattr(interval_coverage, "STUDIES", 60)
    rng = np.random.default_rng(0)
    truth = rng.integers(5, size=(40, 1, 100))
    staged = np.where(rng.random((40, 2, 100)) < 0.8, truth, rng.integers(5, size=(40, 2, 100)))
    shares = interval_coverage.coverage([list(np.concatenate([truth, staged], axis=1))], 10)
    assert shares["accuracy"][0] > 0.85 and np.mean(list(shares.values())) < 0.99

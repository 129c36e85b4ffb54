"""An ordinary Flax CNN through `jsleep.cross_validate`, beside the same network in PyTorch.

The CPU is left as one device, as it is for anyone who only calls `cross_validate`. So both sides take the folds
in turn, each with every core.
"""

import statistics
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

import jsleep
from experiments.benchmarks.timing import Comparison, peak_mb, timed
from jsleep import runtime

_FOLDS, _BATCH, _STEPS, _FURTHER_PASSES, _ROUNDS = 2, 32, 10, 4, 3


class Cnn(nn.Module):
    """The four convolutions of TinySleepNet (Supratak and Guo, 2020), and a dense layer."""

    @nn.compact
    def __call__(self, inputs: Any) -> Any:
        x = nn.relu(nn.Conv(128, (50,), 6)(inputs.reshape(-1, inputs.shape[-1], 1)))
        x = nn.max_pool(x, (8,), (8,))
        for _ in range(3):
            x = nn.relu(nn.Conv(128, (8,))(x))
        return nn.Dense(5)(nn.max_pool(x, (4,), (4,)).reshape(*inputs.shape[:2], -1))


def flax_cnn(_: Path) -> Comparison:
    runtime.configure()
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((_FOLDS, _STEPS * _BATCH, 3000), np.float32)
    stages = rng.integers(5, size=inputs.shape[:2])

    def ours(passes: int) -> tuple[float, Any]:
        settings: Any = {"folds": [[0], [1]], "epochs": passes, "sequence_length": 1, "batch_size": _BATCH}
        return timed(lambda: jsleep.cross_validate(Cnn(), list(inputs), list(stages), **settings))

    (cold, result), peak = ours(1), peak_mb()

    import torch

    from experiments.benchmarks import torch_networks

    torch.set_num_threads(runtime.cpu_count())
    torch.set_flush_denormal(True)
    nights, labels = torch.tensor(inputs)[:, :, None], torch.tensor(stages)
    with torch.no_grad():
        found = torch_networks.FlaxCnn(result.weights[0]["params"])(nights[0]).softmax(-1).numpy()
    if not (apart := np.abs(found - result.probabilities[0]).max()) < 1e-4:
        raise AssertionError(f"With the same weights, the probabilities differ from PyTorch's by {apart}.")

    def peer(passes: int) -> None:
        for fold, weights in enumerate(result.weights):
            network = torch_networks.FlaxCnn(weights["params"])
            adam = torch.optim.Adam(network.parameters(), 1e-3, fused=True)
            batches = list(zip(nights[1 - fold].split(_BATCH), labels[1 - fold].split(_BATCH), strict=True))
            for x, y in batches * passes:
                adam.zero_grad()
                torch.nn.functional.cross_entropy(network(x), y).backward()
                adam.step()

    peer(1)
    # The whole call is timed twice; what a longer one adds is the cost of its further passes.
    rounds = [
        (ours(1)[0], ours(1 + _FURTHER_PASSES)[0], timed(lambda: peer(_FURTHER_PASSES))[0])
        for _ in range(_ROUNDS)
    ]
    short, long, theirs = map(statistics.median, zip(*rounds, strict=True))
    n_steps = _FOLDS * _STEPS * _FURTHER_PASSES
    return Comparison(
        work="A plain Flax CNN through `cross_validate`",
        peer="PyTorch",
        unit="a step",
        seconds=(long - short) / n_steps,
        peer_seconds=theirs / n_steps,
        compile_seconds=max(cold - short, 0.0),
        agreement=f"probabilities within {apart:.0e}",
        peak_mb=peak,
        remark=f"A whole call of one pass, with tracing and testing, takes {short:.1f} s.",
    )

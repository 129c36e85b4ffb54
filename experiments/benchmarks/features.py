"""The feature sets and the FRFT on real epochs, beside the same numbers from other libraries.

python -m experiments.benchmark --data=FOLDER frft_features block_features frft

Both sides get every core, and each peer the batch size that suits it best. The peers' functions are also the
references of the tests.
"""

import contextlib
import functools
import itertools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import edfio
import numpy as np
import scipy.signal
import scipy.special
import scipy.stats

from experiments.benchmarks.timing import Comparison, in_turn, peak_mb, timed
from jsleep import features, runtime, transforms

ORDERS = (0.1, 0.3, 0.5, 0.6)
CORES = runtime.cpu_count()


def real_epochs(data: Path, band: tuple[float, float], order: int) -> np.ndarray:
    """A real night at 100 Hz, band-passed, as float32 `[epochs, 3000]`."""
    signal = edfio.read_edf(data / "ucd-nights" / "ucddb018-PSG.edf").signals[0]
    samples = scipy.signal.resample_poly(signal.data, 100, round(signal.sampling_frequency))
    samples = scipy.signal.sosfiltfilt(
        scipy.signal.butter(order, band, "band", fs=100, output="sos"), samples
    )
    return samples[: len(samples) // 3000 * 3000].reshape(-1, 3000).astype(np.float32)


def peer_frft(x: np.ndarray, orders: Any = ORDERS) -> np.ndarray:
    """torch-frft at the precision of `x`, `[rows, orders, samples]`."""
    import torch
    from torch_frft.frft_module import frft

    signal, default = torch.from_numpy(x), torch.get_default_dtype()
    torch.set_default_dtype(signal.real.dtype)  # Its chirps have the default type.
    try:
        with torch.inference_mode():
            return np.stack([frft(signal, float(order)).numpy() for order in orders], 1)
    finally:
        torch.set_default_dtype(default)


def peer_hurst(x: np.ndarray) -> np.ndarray:
    lengths, rescaled = [20, 23, 26, 30, 34, 39, 45, 51, 59, 67, 76, 87, 100, 114, 130], []
    for length in lengths:
        blocks = x[:, : x.shape[1] // length * length].reshape(len(x), -1, length)
        walks = np.cumsum(blocks - blocks.mean(-1, keepdims=True), -1)
        rescaled.append(np.ptp(walks, axis=-1).mean(-1) / blocks.std(-1).mean(-1))
    return np.polyfit(np.log(lengths), np.log(rescaled), 1)[0]


def peer_higuchi(x: np.ndarray) -> np.ndarray:
    """You's equation 17."""
    n, steps = x.shape[1], np.arange(1, 11)
    curves = [
        np.mean([np.abs(np.diff(x[:, m::k])).mean(-1) * (n - 1) / k**2 for m in range(k)], 0) for k in steps
    ]
    return np.polyfit(-np.log(steps), np.log(curves), 1)[0]


def peer_selected(x: np.ndarray) -> dict[str, Any]:
    """The four features that are also taken of each FRFT magnitude."""
    from tsfresh.feature_extraction import feature_calculators as tsfresh

    return {
        "ar": [tsfresh.ar_coefficient(row, [{"k": 10, "coeff": 4}])[0][1] for row in x],
        "cid": [tsfresh.cid_ce(row, False) for row in x],
        "pac": [tsfresh.partial_autocorrelation(row, [{"lag": 2}])[0][1] for row in x],
        "binned_entropy_4": [tsfresh.binned_entropy(row, 4) for row in x],
    }


def peer_plain(x: np.ndarray) -> dict[str, Any]:
    """You's 67 features by name."""
    import antropy
    from tsfresh.feature_extraction import feature_calculators as tsfresh

    found = peer_selected(x)
    found["percentile_25"], found["median"], found["percentile_75"] = np.percentile(x, [25, 50, 75], -1)
    found["hjorth_mobility"], found["hjorth_complexity"] = antropy.hjorth_params(x)
    found["variance"] = found["hjorth_activity"] = x.var(-1)
    found |= {
        "mean": x.mean(-1),
        "energy": (x * x).sum(-1),
        "minimum": x.min(-1),
        "maximum": x.max(-1),
        "skewness": scipy.stats.skew(x, -1),
        "kurtosis": scipy.stats.kurtosis(x, -1),
        "ac": [tsfresh.autocorrelation(row, 3) for row in x],
        "hurst": peer_hurst(x),
        "hfd": peer_higuchi(x),
        "pfd": antropy.petrosian_fd(x),
        "lzc": [antropy.lziv_complexity(row, normalize=True) for row in x > found["median"][:, None]],
        "binned_entropy_3": [tsfresh.binned_entropy(row, 3) for row in x],
        "binned_entropy_5": [tsfresh.binned_entropy(row, 5) for row in x],
    }
    psd, frequencies = scipy.signal.periodogram(x, 100)[1], np.arange(1501) / 30
    parts = np.split(psd, np.searchsorted(frequencies, [3.125, 6.25, 12.5, 25]), -1)
    powers = [part.sum(-1) / 30 for part in parts]
    for band, power in zip(("delta", "theta", "alpha", "d2", "d1"), powers, strict=True):
        found[f"power_{band}"], found[f"relative_power_{band}"] = power, power / sum(powers)
    delta, theta, alpha = powers[:3]
    found |= {"dsi": delta / (theta + alpha), "tsi": theta / (delta + alpha), "asi": alpha / (delta + theta)}
    names = [f"{band}{half}" for band in ("delta", "theta", "alpha", "sigma", "beta") for half in (1, 2)]
    for band, (low, high) in zip(names, itertools.pairwise([0.5, *range(2, 17, 2), 25, 35]), strict=True):
        inside = (frequencies >= low) & (frequencies < high)
        f, p = frequencies[inside], psd[:, inside]
        centre = found[f"centre_{band}"] = p @ f / p.sum(-1)
        found[f"bandwidth_{band}"] = np.sqrt(((f - centre[:, None]) ** 2 * p).sum(-1) / p.sum(-1))
        found[f"centre_density_{band}"] = [np.interp(at, f, row) for at, row in zip(centre, p, strict=True)]
    return found


def peer_frft_features(x: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """You's 83 features, in the order of `names`."""
    found, magnitudes = peer_plain(x), np.abs(peer_frft(x))
    for i, order in enumerate(ORDERS):
        found |= {f"{name}@{order}": values for name, values in peer_selected(magnitudes[:, i]).items()}
    return np.stack([found[name] for name in names], -1)


_EDGES = (0.5, 4, 8, 12, 16, 30, 45)
_BAND_FILTERS = [
    scipy.signal.butter(4, band, "band", fs=100, output="sos") for band in itertools.pairwise(_EDGES)
]


def peer_block_features(signal: np.ndarray) -> np.ndarray:
    """Michielli's 55 features of each second of each row, in the order of its Table 2."""
    x = signal.reshape(len(signal), -1, 100)
    waves = [scipy.signal.sosfiltfilt(sos, signal).reshape(x.shape) for sos in _BAND_FILTERS]
    energies = [np.einsum("...t,...t", wave, wave) for wave in waves]
    mean, low, high = x.mean(-1), x.min(-1), x.max(-1)
    deviations = x - mean[..., None]
    squares = deviations * deviations
    variance, slope = squares.mean(-1), np.diff(x)
    slope_variance = slope.var(-1)
    mobility = np.sqrt(slope_variance / variance)
    frequencies, psd = scipy.signal.welch(x, 100, nperseg=100)
    shares = psd / psd.sum(-1, keepdims=True)
    powers = [shares[..., int(np.ceil(a)) : b].sum(-1) for a, b in itertools.pairwise(_EDGES)]
    columns = [
        *(high - low, mean, np.maximum(high, -low), np.median(x, -1), variance),
        *((squares * deviations).mean(-1) / variance**1.5, (squares * squares).mean(-1) / variance**2),
        *(np.sqrt(variance + mean**2), np.abs(x).mean(-1), np.diff(x < 0).sum(-1)),
        *(mobility, np.sqrt(np.diff(slope).var(-1) / slope_variance) / mobility),
        *(np.ptp(wave, axis=-1) for wave in waves),
        *energies,
        *(energy / energies[-1] for energy in energies[:-1]),
        *(shares @ frequencies, scipy.special.entr(shares).sum(-1), -np.log((shares * shares).sum(-1))),
        *powers,
        *(a / b for a, b in itertools.combinations(powers, 2)),
        *(powers[0] * powers[1], powers[2] * powers[4]),
    ]
    return np.stack(columns, -1)


def feature_errors(ours: Any, theirs: np.ndarray) -> np.ndarray:
    """Relative errors; a value nearer zero than is usual for its feature is judged against the usual size."""
    usual = np.median(np.abs(theirs).reshape(-1, theirs.shape[-1]), 0)
    return np.abs(np.asarray(ours) - theirs) / np.maximum(np.abs(theirs), usual)


def _in_threads(function: Callable, x: np.ndarray, batch: int) -> list[np.ndarray]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(lambda i: np.asarray(function(x[i : i + batch])), range(0, len(x), batch)))


def _use_one_thread() -> None:
    import threadpoolctl
    import torch

    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


@contextlib.contextmanager
def _in_processes(
    function: Callable, x: np.ndarray, batches: tuple[int, ...]
) -> Iterator[dict[str, Callable]]:
    """Settings for a peer that holds Python's lock: a single-threaded process on each core."""
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _use_one_thread) as pool:

        def run(batch: int) -> list[np.ndarray]:
            return list(pool.map(function, [x[i : i + batch] for i in range(0, len(x), batch)]))

        yield {f"{CORES} processes, batches of {n}": functools.partial(run, n) for n in batches}


def _compare(
    x: np.ndarray,
    ours: Callable,
    peers: dict[str, Callable[[], list[np.ndarray]]],
    errors: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tolerance: float,
    **labels: str,
) -> Comparison:
    """Times `ours` in batches of 64, as a night is processed, beside the fastest of the peer's settings."""
    first, _ = timed(lambda: np.asarray(ours(x[:64])))
    later, _ = timed(lambda: np.asarray(ours(x[:64])))
    run = functools.partial(_in_threads, ours, x, 64)
    result, memory = np.concatenate(run()), peak_mb()
    worst = errors(result, np.concatenate(next(iter(peers.values()))())).max()
    if not worst < tolerance:
        raise AssertionError(f"{labels['work']}: the outputs differ by {worst:.1e}")
    setting = min(peers, key=lambda name: timed(peers[name])[0])
    seconds, peer_seconds = in_turn(run, peers[setting])
    return Comparison(
        unit="epoch",
        seconds=seconds / len(x),
        peer_seconds=peer_seconds / len(x),
        compile_seconds=first - later,
        agreement=f"largest relative difference {worst:.0e}",
        peak_mb=memory,
        remark=f"{len(x)} epochs; the peer at its best, {setting}",
        **labels,
    )


def frft_features(data: Path) -> Comparison:
    x = real_epochs(data, (0.5, 35), 1)[:768:6].copy()
    peer = functools.partial(peer_frft_features, names=features.FRFT_FEATURE_NAMES)
    labels = {"work": "You's 83 features", "peer": "tsfresh, antropy, torch-frft, SciPy"}
    with _in_processes(peer, x, (8, 32)) as peers:
        # The peers run in float32 here, which is faster; the tests hold us to 1e-3 of their float64 results.
        return _compare(x, features.frft_features, peers, feature_errors, 1e-2, **labels)


def block_features(data: Path) -> Comparison:
    x = real_epochs(data, (0.3, 45), 4)[:768]
    peers = {
        f"{CORES} threads, batches of {n}": functools.partial(_in_threads, peer_block_features, x, n)
        for n in (16, 32, 64, 128, 384)
    }
    labels = {"work": "Michielli's 55 features", "peer": "vectorised NumPy and SciPy"}
    return _compare(x, features.block_features, peers, feature_errors, 1e-3, **labels)


def frft(data: Path) -> Comparison:
    x = real_epochs(data, (0.5, 35), 1)[:768:6].copy()

    def in_batches_of(n: int) -> list[np.ndarray]:
        return [peer_frft(x[i : i + n]) for i in range(0, len(x), n)]

    def errors(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.linalg.norm(ours - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1)

    ours = functools.partial(transforms.frft, order=ORDERS)
    with _in_processes(peer_frft, x, (8, 16, 32)) as peers:
        peers |= {f"its own threads, batches of {n}": functools.partial(in_batches_of, n) for n in (8, 16)}
        return _compare(x, ours, peers, errors, 1e-3, work="FRFT at four orders", peer="torch-frft")

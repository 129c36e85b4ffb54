"""Every system learns stages that a rhythm gives away, and stages people whom it has not seen."""

import numpy as np
import pytest

from jsleep import data, systems
from jsleep.data.night import with_basic_faults
from jsleep.runs.job import carry_out
from jsleep.runs.preparation import prepare
from jsleep.training.system import Source
from tests.tiny import tiny

HERTZ = np.array([21, 6, 13, 1.5, 9])
# Where the tiny sizes leave too little to learn with.
SETTINGS = {
    "frft_bilstm": {"hidden": 8},
    "cascaded_lstm": {"first_hidden": (8,), "second_hidden": (8,)},
    "cnn1d": {"filters": (16, 16), "dense": 32, "learning_rate": 3e-3, "epochs": 20},
    "cnn_lstm": {"filters": (8, 8), "pools": (10, 6), "features": 16},
    "sleepeegnet": {"filters": (8, 8), "hidden": 16, "dropout": 0.0, "learning_rate": 3e-3, "epochs": 20},
    "tinysleepnet": {"filters": 8, "hidden": 16, "dropout": 0.1, "norm_momentum": 0.8, "epochs": 15},
    "usleep": {"norm_momentum": 0.8, "learning_rate": 2e-2, "epochs": 15},
    "seqsleepnet": {"learning_rate": 2e-2},
}


def rhythms(seed, fs):
    rng = np.random.default_rng(seed)
    stages = np.repeat(rng.permutation(25) % 5, 4)
    phases = (
        2 * np.pi * np.cumsum(np.repeat(HERTZ[stages] * rng.uniform(0.97, 1.03, len(stages)), 30 * fs)) / fs
    )
    signal = 40 * np.sin(phases) + 8 * rng.normal(size=len(phases))
    # Tones are no brain signal, but are to be learnt all the same.
    return with_basic_faults(data.night_from_array(signal, fs, data.Hypnogram(stages=stages), ["Fpz-Cz"], fs))


@pytest.mark.parametrize("name", systems.NAMES)
def test_it_learns(name):
    settings = {"epochs": 10, "learning_rate": 1e-2, "channels": ("Fpz-Cz",)} | SETTINGS.get(name, {})
    config = tiny(systems.default_config(name), **settings)
    fs = config.build(Source(config.channels)).fs
    config = tiny(config, data=[rhythms(0, fs), rhythms(1, fs)], test_data=[rhythms(2, fs)], **settings)
    assert carry_out(prepare(config), None).summary["kappa"] > 0.7

"""`jsleep check`. A fault that is planted here does not reach the process that gives the CPU's results."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jsleep import transforms
from jsleep.cli import check
from jsleep.device_check import comparison, transform_outputs
from jsleep.errors import InputError
from jsleep.kernels import device
from jsleep.models import recurrent


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def line_of(name, output):
    (line,) = [line for line in output.splitlines() if line.split()[1:2] == [name] and line[6:7] == " "]
    return line


@pytest.mark.slow
def test_it_passes_and_says_that_there_is_no_accelerator():
    done = python("-m", "jsleep", "check", "devices", "welch")
    assert done.returncode == 0, done.stdout + done.stderr
    assert line_of("cpu:0", done.stdout).startswith("ok") and line_of("welch", done.stdout).startswith("ok")
    assert "no GPU or TPU" in done.stdout and "No accelerator was checked" in done.stdout


@pytest.mark.slow
def test_it_names_the_faults_of_the_accelerators_forms_alone(monkeypatch, capsys):
    energy, lstm = transforms.energy, recurrent.plain_lstm

    def lstm_with_steep_gradients(*arguments, reverse):
        outputs, last = lstm(*arguments, reverse)
        return outputs + 0.1 * (outputs - jax.lax.stop_gradient(outputs)), last

    monkeypatch.setattr(transforms, "energy", lambda x: energy(x) * (1.0 if device.on_cpu() else 1.1))
    monkeypatch.setattr(recurrent, "plain_lstm", lstm_with_steep_gradients)
    monkeypatch.delitem(transform_outputs.SETTINGS, "median")

    with pytest.raises(SystemExit) as stop:
        check.main(["energy", "cid", "median", "frft_bilstm"])
    assert stop.value.code == 1

    output = capsys.readouterr().out
    assert "Failed, 3 of 4: energy, median, frft_bilstm." in output
    assert "differs by 1.0e-01" in line_of("energy", output)
    assert "no settings" in line_of("median", output)
    step = line_of("frft_bilstm", output)
    assert "gradients differs" in step and "of fold" in step and step.count("differs") == 1
    assert "examples a second" in step


def test_every_public_transform_is_covered():
    assert set(transforms.__all__) <= set(transform_outputs.SETTINGS)


@pytest.mark.parametrize("found", [np.array([1.0, np.nan]), np.array([1.0, np.inf]), np.ones(1)])
def test_values_that_cannot_be_compared_differ(found):
    assert comparison.difference(found, np.ones(2)) == np.inf


def test_a_mistyped_name_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean cnn1d"):
        comparison.check(["cnn1"])


@pytest.mark.slow
def test_help_loads_no_jax():
    done = python("-X", "importtime", "-m", "jsleep.check", "--help")
    assert done.returncode == 0 and "NAME" in done.stdout
    assert not [line for line in done.stderr.splitlines() if line.split()[-1] in ("jax", "numpy")]

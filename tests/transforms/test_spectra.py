"""The settings of the spectra, which the table tries only at their defaults."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from jsleep import transforms
from tests.transforms.signals import assert_close, eeg_like
from tests.transforms.table import multitaper

segmented = pytest.mark.parametrize("name", ["spectrogram", "stft", "welch"])


def assert_equals_scipy(name, n, **options):
    x = eeg_like(2, n)
    expected = getattr(scipy.signal, name)(x.astype(float), 128.5, **options)
    assert_close(getattr(transforms, name)(x, 128.5, **options), expected)


@pytest.mark.slow
@segmented
@pytest.mark.parametrize(
    "options",
    [
        {"nperseg": 75},
        {"nperseg": 301},
        {"nperseg": 64, "noverlap": 0, "window": "boxcar"},
        {"nperseg": 33, "noverlap": 32, "window": ("kaiser", 8.0)},
        {"nperseg": 20, "noverlap": -30, "window": "hamming"},
        {"nperseg": 40, "window": np.linspace(1, 2, 40)},
    ],
)
def test_lengths_overlaps_and_windows_equal_scipy(name, options):
    assert_equals_scipy(name, 301, **options)


@pytest.mark.slow
@segmented
@settings(max_examples=8)
@given(nperseg=st.integers(3, 40), step=st.integers(1, 40), more=st.integers(0, 50))
def test_any_division_into_segments_equals_scipy(name, nperseg, step, more):
    assert_equals_scipy(name, nperseg + more, nperseg=nperseg, noverlap=nperseg - step)


@segmented
def test_the_weights_or_the_signal_set_the_length_of_a_segment(name):
    x, weights = eeg_like(100), np.hamming(41)
    ours, theirs = getattr(transforms, name), getattr(scipy.signal, name)
    assert_close(ours(x, 100, window=weights), theirs(x.astype(float), 100, weights, 41))
    assert_close(ours(x, 100), theirs(x.astype(float), 100, nperseg=100))


def test_welch_with_no_segment_length_is_the_periodogram():
    x = eeg_like(301)
    assert_close(transforms.welch(x, 100, None), scipy.signal.periodogram(x.astype(float), 100))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "bandwidth"), [(301, None), (9, None), (300, 3.3), (200, 0.5), (200, 0.9), (3000, 2)]
)
def test_multitaper_equals_mne_from_one_taper_to_many(n, bandwidth):
    x = eeg_like(5, n) + 40
    assert_close(transforms.multitaper(x, 100, bandwidth), multitaper(x.astype(float), 100, bandwidth))

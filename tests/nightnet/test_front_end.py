import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from jsleep import data
from jsleep.data.night import FeatureTable
from jsleep.features import nightnet, nightnet_epochs
from jsleep.features.nightnet import N_AMPLITUDE, N_BASIC, N_SPREAD
from jsleep.features.nightnet_epochs import BAND_EDGES, N_BANDS
from jsleep.simulator import SimulatedCohort

AMPLITUDE = slice(N_BASIC, N_BASIC + N_AMPLITUDE)


def every_feature(night):
    return nightnet.night_features(night, amplitude=True, spread=True, frames=True)


@pytest.fixture(scope="module")
def night():
    cohort = SimulatedCohort(1, 70)
    return cohort.load(cohort.entries[0], ["C4-M1", "EOG horizontal"], 100)


def table(values):
    names = tuple(map(str, range(values.shape[1])))
    return FeatureTable(features=values.astype(np.float32), stages=np.zeros(len(values), int), names=names)


def test_the_spectrogram_is_scipys(real_data):
    epochs = data.load_night(real_data / "ucd-wake-deep" / "ucddb003.edf", channels=["EEG"]).signals[:20, 0]
    window = signal.get_window("hann", 200)

    def less_weighted_mean(frames):
        return frames - np.average(frames, axis=-1, weights=window)[..., None]

    hz, _, psd = signal.spectrogram(
        epochs.astype(float), 100, window, noverlap=100, detrend=less_weighted_mean
    )
    bands = [psd[:, (hz >= low) & (hz < high)].mean(1) for low, high in itertools.pairwise(BAND_EDGES)]
    np.testing.assert_allclose(
        np.exp(nightnet_epochs.log_spectrogram(epochs)), np.stack(bands, 2), rtol=2e-3, atol=1e-3
    )


def test_a_spindle_shows_as_a_burst_and_hardly_in_the_level():
    noise = np.random.default_rng(0).normal(size=3000).astype(np.float32)
    time = np.arange(3000) / 100 - 15
    spindle = (6 * np.exp(-(time**2) / 0.3) * np.sin(2 * np.pi * 13.3 * time)).astype(np.float32)
    before, after = np.asarray(nightnet_epochs.summarise(np.stack([noise, noise + spindle])))
    level, total, bursts = (after - before)[: 3 * N_BANDS].reshape(3, N_BANDS)[:, BAND_EDGES.index(13)]
    assert level < 0.4 and total > 2 and bursts > 2


@settings(max_examples=6)
@given(gain=st.floats(-6, 4), sign=st.sampled_from([-1, 1]), offset=st.floats(-500, 500))
def test_polarity_and_offset_change_nothing_and_gain_only_the_amplitude(night, gain, sign, offset):
    altered = dataclasses.replace(night, signals=(night.signals + offset) * np.float32(sign * 10**gain))
    before, after = every_feature(night), every_feature(altered)
    np.testing.assert_allclose(np.delete(after, AMPLITUDE, -1), np.delete(before, AMPLITUDE, -1), atol=5e-3)
    np.testing.assert_allclose(after[..., N_BASIC], before[..., N_BASIC] + 2 * np.log(10) * gain, atol=5e-3)
    if abs(gain) > 1.2:
        assert before[:, 0, AMPLITUDE][:, -1].all() and not after[..., AMPLITUDE][..., -1].any()


@pytest.mark.parametrize(
    ("hz", "height", "shares"),
    [(1, 62, [1, 0, 0]), (0.8, 92, [1, 1, 0]), (1.3, 160, [1, 1, 1]), (6, 160, [0, 0, 0])],
)
def test_slow_waves_are_counted_by_their_height_from_trough_to_peak(hz, height, shares):
    wave = height / 2 * np.sin(2 * np.pi * hz * np.arange(3000) / 100)
    halved = np.where(np.arange(3000) < 1500, wave, 0)
    found = nightnet_epochs.slow_waves(np.stack([wave, halved]).astype(np.float32))
    np.testing.assert_allclose(found[:, :3], [shares, np.divide(shares, 2)], atol=0.13)
    if hz < 2:
        assert np.exp(found[0, 3]) == pytest.approx(height, rel=0.06)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), values=st.sampled_from([2, 10**6]))
def test_the_largest_and_the_middle_frames_are_those_of_a_sort_even_with_ties(seed, values):
    x = np.random.default_rng(seed).integers(values, size=(2, 29, 3)).astype(np.float32)
    ordered = np.sort(x, 1)
    np.testing.assert_allclose(nightnet_epochs._trimmed_mean(x, 7), ordered[:, 7:22].mean(1), rtol=1e-5)
    np.testing.assert_allclose(nightnet_epochs._sum_of_largest(x, 3), ordered[:, -3:].sum(1), rtol=1e-5)


def test_the_frames_keep_the_order_that_the_summary_loses(night):
    epoch = night.signals[np.flatnonzero(night.stages == 2)[0], 0]
    both = np.stack([epoch, np.roll(epoch[::-1], 1)])
    forwards, backwards = np.asarray(nightnet_epochs.frames_of(both))
    assert np.abs(forwards - backwards[::-1])[1:-1].max() < 0.1 < np.abs(forwards - backwards).mean()


def test_the_spread_tells_a_night_from_a_piece_of_one_stage(night):
    rem = night.stages == 4
    piece = dataclasses.replace(night, signals=night.signals[rem], usable=night.usable[rem])
    whole, part = (every_feature(n)[0, 0, AMPLITUDE.stop :][:N_SPREAD].reshape(5, 5) for n in (night, piece))
    delta = every_feature(night)[:, 0, N_BANDS:][:, :5].mean(-1)
    np.testing.assert_allclose(whole[:, 0], np.quantile(delta, [0.1, 0.3, 0.5, 0.7, 0.9]), atol=1e-4)
    assert np.ptp(whole[:, 0]) > 2 * np.ptp(part[:, 0])


def test_a_filter_moves_the_absolute_view_and_not_the_relative(night):
    filtered = signal.lfilter([1, 0.6], 1, night.signals).astype(np.float32)
    change = nightnet.night_features(dataclasses.replace(night, signals=filtered)) - nightnet.night_features(
        night
    )
    absolute, relative = (nightnet.columns(92, False, views, False) for views in ("absolute", "relative"))
    assert np.abs(change[..., absolute]).max() > 1 and np.abs(change[..., relative]).mean() < 0.02


def test_gaps_and_unusable_epochs_disturb_no_other(night):
    signals, usable = night.signals.copy(), np.arange(70) >= 10
    signals[:5, 1], signals[5:10] = np.nan, 0
    features = every_feature(dataclasses.replace(night, signals=signals, usable=usable))
    rest = dataclasses.replace(night, signals=night.signals[10:], usable=usable[10:])
    assert np.isnan(features[:5]).all() and np.isfinite(features[5:]).all()
    np.testing.assert_allclose(features[10:], every_feature(rest), atol=1e-4)


def test_a_night_of_nothing_but_gaps_is_all_nan(night):
    lost = dataclasses.replace(night, signals=night.signals * np.nan, usable=~night.usable)
    assert np.isnan(every_feature(lost)).all()


def test_ranks_are_scipys_and_a_gap_stays_one():
    rng = np.random.default_rng(0)
    values = np.stack([rng.normal(size=50), rng.integers(3, size=50), np.ones(50)], axis=1)
    values[7, 0] = np.inf
    features = nightnet.table_features(table(values))
    assert np.isnan(features[7]).any()
    kept, values = np.delete(features, 7, 0), np.delete(values, 7, 0)
    np.testing.assert_allclose(kept[:, 3:6], (stats.rankdata(values, axis=0) - 0.5) / 49, atol=1e-6)
    column = values[:, 0]
    np.testing.assert_allclose(
        kept[:, 6], (column - np.median(column)) / stats.iqr(column, rng=(5, 95)), atol=1e-5
    )
    assert not kept[:, 8].any()

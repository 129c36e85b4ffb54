"""`--explain`, and the figures."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

from jsleep import plots, scoring
from jsleep.errors import InputError
from jsleep.model import load_model
from jsleep.simulator import SimulatedCohort
from tests.tiny import ROOT


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_the_page_explains_each_epoch_by_a_channel_that_is_usable_in_it(tmp_path):
    model, cohort = load_model(ROOT / "tests/fixtures/format-1/models/cnn1d"), SimulatedCohort(1, 40)
    night = cohort.load(cohort.entries[0], ["C4-M1", "F4-M1"], 100)
    good = (np.arange(40)[:, None] < 20) == np.array([[True, False]])
    night = dataclasses.replace(night, usable_channels=good, usable=good.all(axis=1), faults=None)
    scored = scoring.score(night, model, explain=True)
    assert len(scored.explanations) > 1 and scored.explanations[0].epoch in np.argsort(scored.confidence)[:20]
    for explained in scored.explanations:
        assert (
            explained.channels == (night.channels[explained.epoch >= 20],)
            and explained.stage == scored.labels[explained.epoch]
        )
        assert explained.probability == pytest.approx(scored.confidence[explained.epoch])
        assert explained.gradients.values.sum() == pytest.approx(
            explained.probability - explained.at_baseline, abs=2e-3
        )
    scored = dataclasses.replace(scored, explanations=scored.explanations[:1])
    page = scored.save(tmp_path)[-1].read_text()
    assert f"Epoch {scored.explanations[0].epoch + 1}," in page and "The gradients sum to" in page
    with pytest.raises(InputError, match="needs html"):
        scoring.score_all("night.edf", tmp_path, model, formats=["csv"], explain=True)


def test_attribution_is_drawn_where_it_lies():
    trace, spectrogram = Figure().subplots(2)
    signal, values, spectral = np.random.default_rng(0).normal(size=3000), np.zeros(3000), np.zeros((31, 101))
    values[1000:1050], values[2000], spectral[11, 26] = 0.01, -0.2, 0.3
    colours = plots.attribution(signal, values, 100, ax=trace).images[-1].get_array()[0]
    assert np.flatnonzero(colours[:, 3]).tolist() == [20, 40] and colours[20, 0] > 0.5 > colours[40, 0]
    image = plots.attribution_spectrogram(signal, spectral, 100, ax=spectrogram).images[-1]
    (row, column), (left, right, low, high) = np.argwhere(image.get_array()[..., 3])[0], image.get_extent()
    rows, columns, _ = image.get_array().shape
    assert (left + (column + 0.5) * (right - left) / columns, low + (row + 0.5) * (high - low) / rows) == (
        11,
        13,
    )
    with pytest.raises(InputError, match="one channel"):
        plots.attribution(signal[None], values[None], 100, ax=trace)

import dataclasses

import numpy as np
import pytest

from jsleep.evaluation import scores
from jsleep.formats.written import replace_unedited
from jsleep.report import print_summary, run_figures, system_panels
from jsleep.report.run_report import RunReport
from jsleep.scoring import svg_plots
from jsleep.training.panels import Curves, Distributions, Heatmap, Table
from jsleep.training.system import NotSown
from tests.evaluation.examples import make_predictions, make_results
from tests.report.reading import MARKUP, Page

PREDICTIONS = make_predictions([0.9, 0.6, 0.8])


@pytest.fixture(params=["page", "terminal"])
def shown(request, capsys):
    def show(results):
        if request.param == "page":
            return Page(RunReport(results, PREDICTIONS).page()).text
        print_summary(results)
        return " ".join(capsys.readouterr().out.split())

    return show


def test_the_scores_are_shown_with_no_caveat_that_does_not_apply(shown):
    results = make_results(PREDICTIONS)
    text = shown(results)
    low, high = results["intervals"]["kappa"]
    assert f"{results['kappa']:.3f} {low:.3f} to {high:.3f}" in text
    n1 = results["per_class"]["N1"]
    assert " ".join(f"{n1[kind]:.1%}" for kind in ("precision", "recall", "specificity", "f1")) in text
    assert not any(word in text.lower() for word in ("simulated", "published", "same subjects"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": {"name": "toy", "simulated": True, "n_nights": 3, "n_subjects": 3}}, "on toy (simulated)"),
        ({"subjects_on_both_sides": True}, "same subjects are in training and in testing"),
        ({"published": {"source": "Table 6", "kappa": 0.7468, "differences": []}}, "0.747"),
        ({"notes": ["Few [red]updates[/]."]}, "Few [red]updates[/]."),
        (
            {"parts": {"N1": {"classes": "ab", "confusion": [[7, 1], [0, 0]], **scores([[7, 1], [0, 0]])}}},
            "87.5%",
        ),
    ],
)
def test_caveats_and_extras_are_shown(shown, change, words):
    assert words in shown(make_results(PREDICTIONS, **change))


def test_names_stay_text_and_degenerate_figures_draw(drawn_figures):
    predictions = dataclasses.replace(PREDICTIONS, night=[MARKUP] * 600, subject=[MARKUP] * 600)[:1]
    labels = {"title": MARKUP, "caption": MARKUP, "x_label": MARKUP, "y_label": "$\\oops$\x07"}
    panels = [
        Curves(**labels, lines={MARKUP: [1.0], "none": [], "lost": [np.nan]}, mark_maximum=True),
        Heatmap(**labels, values=np.array([[0, np.nan]]), rows=[MARKUP, "spare"], signed=True),
        Heatmap(**labels, values=np.zeros((0, 3))),
        Distributions(title="", caption="", samples={MARKUP: {"W": np.ones(3), "N1": np.zeros(0)}}),
    ]
    results = make_results(predictions, system=MARKUP, config={MARKUP: MARKUP}, notes=[MARKUP])
    page = Page(RunReport(results, predictions, panels).page())
    page.assert_self_contained_and_inert()
    assert MARKUP in page.text and "is missing" not in page.text
    assert sum({MARKUP, "$\\oops$"} <= set(map(str.strip, texts)) for texts in page.figures()) == 3


def test_two_hundred_nights_make_a_small_page_that_shows_the_best_and_the_worst(drawn_figures):
    predictions = make_predictions([0.8] * 100 + [0.4, 1.0] + [0.8] * 98, epochs=1000)
    html = RunReport(make_results(predictions), predictions).page()
    assert len(html) < 800_000
    titles = [text for texts in Page(html).figures() for text in texts if ": accuracy" in text]
    assert len(titles) == 6 and titles[0] == "Subject 102: accuracy 100.0%, kappa 1.000"
    assert titles[-1].startswith("Subject 101")
    assert "night-101 Subject 102" in Page(html).text


LABELS = {"caption": "", "x_label": "x", "y_label": "y"}
GOOD = Curves(title="Good", lines={"a": [1.0, 2.0]}, **LABELS)


def test_a_figure_that_fails_becomes_a_note_and_the_rest_is_written(drawn_figures, tmp_path, caplog):
    panels = [
        Curves(title="Fails when drawn", lines={"a": [MARKUP]}, **LABELS),
        Heatmap(title="Fails when sized", values=np.zeros((2, 2)), rows=None, **LABELS),
        Table(title="Ragged", caption="", columns=["a", "b"], rows=[[1]]),
        GOOD,
    ]
    results = make_results(PREDICTIONS, curves={})
    report = RunReport(results, PREDICTIONS, panels)
    page = Page(report.page())
    page.assert_self_contained_and_inert()
    assert "Fails when drawn The figure fails_when_drawn is missing" in page.text and MARKUP in page.text
    assert "Fails when sized A figure or table is missing" in page.text
    assert "ValueError: each row needs a cell for each of the 2 columns" in page.text
    assert f"{results['kappa']:.3f}" in page.text and len(page.figures()) == 4

    replace_unedited(tmp_path, report.manuscript_files())
    drawn = {"confusion", "subjects", "hypnograms", "good"}
    assert {file.stem for file in tmp_path.glob("*.pdf")} == drawn
    assert len((tmp_path / "captions.md").read_text().splitlines()) == len(drawn)
    assert (tmp_path / "scores.csv").exists() and "fails_when_drawn is missing" in caplog.text
    assert len(report.failures) == 3 and all(note in page.text for note in report.failures)


def test_our_own_figures_cannot_cost_the_page_either(monkeypatch):
    monkeypatch.setattr(run_figures, "hypnograms", lambda *_: 1 / 0)
    no_groups = {"features": {"n_nights": 1, "n_epochs": 9, "groups": []}}
    text = Page(RunReport(make_results(PREDICTIONS, explanations=no_groups), PREDICTIONS).page()).text
    assert text.count("is missing because of an error") == 2 and "ZeroDivisionError" in text


@pytest.mark.parametrize(
    ("second", "noted"),
    [
        (NotSown("activations"), []),
        (KeyError("LSTM_0"), ["KeyError: 'LSTM_0'"]),
        ("a string", ["not <class 'str'>"]),
        (Curves(title="", lines={"a": [1j]}, **LABELS), ["complex"]),
    ],
)
def test_a_systems_panels_are_kept_as_far_as_they_work(second, noted):
    def panels():
        yield GOOD
        if isinstance(second, Exception):
            raise second
        yield second

    kept, notes = system_panels.collect(panels)
    assert kept == [GOOD]
    assert all(words in note for words, note in zip(noted, notes, strict=True))


def test_a_hypnogram_puts_each_stage_on_its_labelled_row_and_leaves_gaps_blank():
    plot = svg_plots.hypnogram("", np.array([0, 0, 4, -1, 3]), PREDICTIONS.classes)
    assert [label for _, label in plot.y_ticks] == ["W", "REM", "N1", "N2", "N3"]
    assert plot.marks[0].path == "M0 0.5H2V1.5H3M4 4.5H5"


def test_clock_ticks_cross_midnight():
    ticks = svg_plots.time_ticks(22.5 * 3600, 8 * 3600, clock=True)
    assert ticks[:2] == [(1 / 16, "23:00"), (3 / 16, "00:00")]

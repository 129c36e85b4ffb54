import dataclasses

import numpy as np
import pytest

from jsleep.evaluation import scores
from jsleep.report import plots, print_summary, training_report
from jsleep.training.panels import Curves, Distributions, Heatmap
from tests.evaluation.examples import make_predictions, make_results
from tests.report.reading import MARKUP, Page

PREDICTIONS = make_predictions([0.9, 0.6, 0.8])


@pytest.fixture(params=["page", "terminal"])
def shown(request, capsys):
    def show(results):
        if request.param == "page":
            return Page(training_report(results, PREDICTIONS)).text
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
        ({"published": {"source": "Table 6", "kappa": 0.7468}}, "0.747"),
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
    page = Page(training_report(results, predictions, panels))
    page.assert_self_contained_and_inert()
    assert MARKUP in page.text
    assert sum({MARKUP, "$\\oops$"} <= set(map(str.strip, texts)) for texts in page.figures()) == 3


def test_two_hundred_nights_make_a_small_page_that_shows_the_best_and_the_worst(drawn_figures):
    predictions = make_predictions([0.8] * 100 + [0.4, 1.0] + [0.8] * 98, epochs=1000)
    html = training_report(make_results(predictions), predictions)
    assert len(html) < 800_000
    titles = [text for texts in Page(html).figures() for text in texts if ": accuracy" in text]
    assert len(titles) == 6 and titles[0] == "Subject 102: accuracy 100.0%, kappa 1.000"
    assert titles[-1].startswith("Subject 101")
    assert "night-101 Subject 102" in Page(html).text


def test_a_hypnogram_puts_each_stage_on_its_labelled_row_and_leaves_gaps_blank():
    plot = plots.hypnogram("", np.array([0, 0, 4, -1, 3]), PREDICTIONS.classes)
    assert [label for _, label in plot.y_ticks] == ["W", "REM", "N1", "N2", "N3"]
    assert plot.marks[0].path == "M0 0.5H2V1.5H3M4 4.5H5"


def test_clock_ticks_cross_midnight():
    ticks = plots.time_ticks(22.5 * 3600, 8 * 3600, clock=True)
    assert ticks[:2] == [(1 / 16, "23:00"), (3 / 16, "00:00")]

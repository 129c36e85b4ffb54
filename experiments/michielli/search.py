"""Michielli et al. 2019, section 3: the search over layer sizes and thresholds, on validation data alone.

    jsleep train --experiment=experiments/michielli/search.py --data=sleep-edf-20

Published: of 1,000 networks for each task, LSTM(101), then LSTM(125)-LSTM(98) with a threshold of 0.6, which
gave 86.74%. Those networks are not listed, so this grid is built around the winner. Each fold takes the
cascade with its best validation accuracy, and only that one is scored on its test epochs.
"""

from jsleep import Sweep
from jsleep.systems.cascaded_lstm import PAPER_DATA, CascadedLstm

EXPERIMENT = Sweep(
    title="Michielli et al. 2019: layer sizes and thresholds",
    base=CascadedLstm(protocol="paper", variant="paper", **PAPER_DATA),
    variants={
        f"{first} then {'-'.join(map(str, second))}, REM from {threshold}": {
            "first_hidden": (first,),
            "second_hidden": second,
            "rem_threshold": threshold,
        }
        for first in (50, 101, 150)
        for second in [(125,), (125, 98)]
        for threshold in (0.5, 0.6, 0.7)
    },
    choose_on_validation=True,
)

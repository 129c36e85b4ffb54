"""How far two common shortcuts inflate a score: assigning epochs to folds, and choosing weights on the test fold.

    jsleep train --experiment=experiments/leakage_audit.py --data=FOLDER [--set=system=NAME] [--set=repeats=3]

The three runs share their data, settings and number of folds. Measured figures: docs/measurements.md.
"""

from jsleep import Sweep
from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = Sweep(
    title="Leakage audit",
    base=FrftBilstm(),
    variants={
        "subject-wise folds": {"shortcut": "none"},
        "epoch-wise folds": {"shortcut": "split_epochs"},
        "checkpoint chosen on test": {"shortcut": "choose_on_test"},
    },
    against_first=True,
)

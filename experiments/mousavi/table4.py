"""Mousavi et al. 2019, Table IV: SleepEEGNet on each EEG channel of both versions of Sleep-EDF.

    jsleep train --experiment=experiments/mousavi/table4.py --data=sleep-edf-20
    jsleep train --experiment=experiments/mousavi/table4.py --data=sleep-edf-78 --folds=10

    Published              Accuracy  Macro-F1   Kappa
    sleep-edf-20  Fpz-Cz     84.26%    79.66%    0.79
                  Pz-Oz      82.83%    77.02%    0.77
    sleep-edf-78  Fpz-Cz     80.03%    73.55%    0.73
                  Pz-Oz      77.56%    70.00%    0.69

The authors' program keeps the weights that do best on the test fold, so expect less.
"""

from jsleep import Sweep
from jsleep.systems.sleepeegnet import SleepEegNet

EXPERIMENT = Sweep(
    title="Mousavi et al. 2019, Table IV",
    base=SleepEegNet(protocol="paper", variant="paper"),
    variants={channel: {"channels": (channel,)} for channel in ("Fpz-Cz", "Pz-Oz")},
)

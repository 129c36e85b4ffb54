"""Mousavi et al. 2019, Table II: SleepEEGNet on Fpz-Cz.

    jsleep train --experiment=experiments/mousavi/table2.py --data=sleep-edf-20

Published: accuracy 84.26%, macro-F1 79.66%, kappa 0.79.
F1 of W, N1, N2, N3 and REM: 89.19, 52.19, 86.77, 85.13, 85.02.
The authors' program keeps the weights that do best on the test fold, so expect less.
"""

from jsleep.systems.sleepeegnet import SleepEegNet

EXPERIMENT = SleepEegNet(protocol="paper", variant="paper", channels=("Fpz-Cz",))

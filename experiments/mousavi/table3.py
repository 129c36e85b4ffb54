"""Mousavi et al. 2019, Table III: SleepEEGNet on Pz-Oz.

    jsleep train --experiment=experiments/mousavi/table3.py --data=sleep-edf-20

Published: accuracy 82.83%, macro-F1 77.02%, kappa 0.77.
F1 of W, N1, N2, N3 and REM: 90.27, 44.64, 85.74, 81.55, 82.88.
The authors' program keeps the weights that do best on the test fold, so expect less.
"""

from jsleep.systems.sleepeegnet import SleepEegNet

EXPERIMENT = SleepEegNet(protocol="paper", variant="paper", channels=("Pz-Oz",))

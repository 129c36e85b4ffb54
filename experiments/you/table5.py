"""You et al. 2022, Table 5: all 737 features, into a Bi-LSTM of 256 units.

    jsleep train --experiment=experiments/you/table5.py --data=sleep-edf-20

Published: accuracy 66.41%, macro-F1 57.87%, kappa 0.5289.
"""

from jsleep.systems.frft_bilstm import ALL_FEATURES, FrftBilstm

EXPERIMENT = FrftBilstm(protocol="paper", variant="paper", **ALL_FEATURES)

"""You et al. 2022, Table 6: the 83 features of Fpz-Cz. The main result.

    jsleep train --experiment=experiments/you/table6.py --data=sleep-edf-20

Published: accuracy 81.61%, macro-F1 74.66%, kappa 0.7468.
"""

from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = FrftBilstm(protocol="paper", variant="paper")

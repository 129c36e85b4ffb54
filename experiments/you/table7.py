"""You et al. 2022, Table 7: the 67 features that need no FRFT.

    jsleep train --experiment=experiments/you/table7.py --data=sleep-edf-20

Published: accuracy 80.60%, macro-F1 74.06%, kappa 0.7352.
"""

from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = FrftBilstm(protocol="paper", variant="paper", features="plain")

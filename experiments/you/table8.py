"""You et al. 2022, Table 8: the 83 features of Pz-Oz.

    jsleep train --experiment=experiments/you/table8.py --data=sleep-edf-20

Published: accuracy 80.64%, macro-F1 73.17%, kappa 0.7318.
"""

from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = FrftBilstm(protocol="paper", variant="paper", channels=("Pz-Oz",))

"""You et al. 2022, Table 9: MASS SS3, F4 minus the left EOG, 31 folds.

    jsleep train --experiment=experiments/you/table9.py --data=MASS_SS3_FOLDER

Published: accuracy 84.28%, macro-F1 77.78%, kappa 0.7666.
"""

from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = FrftBilstm(protocol="paper", variant="paper", folds=31, orders=(0.1, 0.3, 0.5, 0.6, 0.7))

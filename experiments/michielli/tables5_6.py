"""Michielli et al. 2019, Tables 5 and 6: each network of the cascade, and the two together.

    jsleep train --experiment=experiments/michielli/tables5_6.py --data=sleep-edf-20

Published: 90.80% for four classes (Table 5), 83.56% for N1 against REM (Table 6), 86.74% for the cascade.
The first two are the `parts` of the results. The paper splits epochs, so every subject is on both sides.
"""

from jsleep.systems.cascaded_lstm import PAPER_DATA, CascadedLstm

EXPERIMENT = CascadedLstm(protocol="paper", variant="paper", **PAPER_DATA)

"""You et al. 2022, section 3.1 and Table 10: every classifier on the same features and folds.

    jsleep train --experiment=experiments/you/classifiers.py --data=sleep-edf-20

Published, with no figures: the Bi-LSTM is a little better than the Bi-RNN, and the MLP is worst of the three.
"""

from jsleep import Sweep
from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = Sweep(
    title="You et al. 2022, classifiers",
    base=FrftBilstm(variant="paper"),
    variants={name: {"classifier": name} for name in ("bilstm", "birnn", "mlp", "knn", "svm", "forest")},
    against_first=True,
)

"""You et al. 2022, Table 10: the Bi-LSTM and four classical classifiers, on one fold of MASS SS3.

    jsleep train --experiment=experiments/you/table10.py --data=MASS_SS3_FOLDER

Published accuracy / macro-F1 / kappa: MLP 75.7 / 71.9 / 0.67; k-NN 79.5 / 67.6 / 0.68;
SVM 83.6 / 73.8 / 0.75; random forest 82.9 / 73.1 / 0.74; Bi-LSTM 86.8 / 80.1 / 0.80.
The paper does not name the two subjects of its fold; the seed draws ours.
"""

from jsleep import Sweep
from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = Sweep(
    title="You et al. 2022, Table 10",
    base=FrftBilstm(
        protocol="paper", variant="paper", folds=31, first_fold_only=True, orders=(0.1, 0.3, 0.5, 0.6, 0.7)
    ),
    variants={name: {"classifier": name} for name in ("mlp", "knn", "svm", "forest", "bilstm")},
)

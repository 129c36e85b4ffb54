"""Yildirim et al. 2019, Table 11: two to six classes from the EOG, the EEG or both.

    jsleep train --experiment=experiments/yildirim/table11.py --data=sleep-edf-2002
    jsleep train --experiment=experiments/yildirim/table11.py --data=sleep-edf-2013

Published accuracy in %. The paper splits epochs, so every subject is on both sides, and keeps all the wake.

    Classes                       2      3      4      5      6
    sleep-edf-2002  EOG       98.06  93.76  91.88  89.77  88.28
                    EEG       98.33  94.20  91.39  90.82  89.51
                    EEG+EOG   98.06  94.64  92.36  91.22  91.00
    sleep-edf-2013  EOG       97.13  93.35  90.19  88.75  87.08
                    EEG       97.85  94.23  92.24  90.48  89.43
                    EEG+EOG   97.62  94.34  92.33  90.98  89.54
"""

from jsleep import Sweep
from jsleep.systems.cnn1d import Cnn1d

SIGNALS = {"EOG": ("EOG horizontal",), "EEG": ("Fpz-Cz",), "EEG+EOG": ("Fpz-Cz", "EOG horizontal")}

EXPERIMENT = Sweep(
    title="Yildirim et al. 2019, Table 11",
    base=Cnn1d(protocol="paper", variant="paper"),
    variants={
        f"{signal}, {n_classes} classes": {"channels": channels, "n_classes": n_classes}
        for signal, channels in SIGNALS.items()
        for n_classes in range(2, 7)
    },
)

"""nightnet with every candidate part, and with each changed in turn. The defaults keep those that help.

    jsleep train --experiment=experiments/nightnet/ablation.py --data=DATA/sleep-edf-20-features

docs/measurements.md has the results. The parts that only signals have are in ablation_signals.py.
"""

from jsleep.experiment import Sweep
from jsleep.systems.nightnet import Nightnet

EXPERIMENT = Sweep(
    title="nightnet, a part at a time",
    base=Nightnet(folds=4, epoch_loss=0.3, averaging=0.99),
    variants={
        "every part": {},
        "no relative view": {"views": "absolute"},
        "no absolute view": {"views": "relative"},
        "no context": {"hidden": 0},
        "no jitter": {"jitter": 0.0},
        "no epoch loss": {"epoch_loss": 0.0},
        "no weight averaging": {"averaging": 0.0},
        "no label smoothing": {"label_smoothing": 0.0},
        "validation subjects": {"validation": 0.1, "label_smoothing": 0.0},
    },
    against_first=True,
)

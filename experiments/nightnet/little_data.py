"""Learning from one night: trained on it and tested on another, from scratch and from the starter weights.

    jsleep train --experiment=experiments/nightnet/little_data.py --data=DATA/ucd-nights

With more than two subjects, each half trains for the other. check_starter.py scores the starter untrained.
"""

from jsleep.experiment import Sweep
from jsleep.systems.nightnet import Nightnet

EXPERIMENT = Sweep(
    title="nightnet on little data",
    base=Nightnet(folds=2),
    variants={"from scratch": {}, "from the starter weights": {"init_from": "starter"}},
    against_first=True,
)

"""What bfloat16 products do to a system's training time and scores.

    jsleep train --experiment=experiments/precision.py --data=FOLDER [--set=system=NAME]

Measured figures: docs/measurements.md.
"""

from jsleep import Sweep
from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = Sweep(
    title="float32 and bfloat16",
    base=FrftBilstm(),
    variants={precision: {"precision": precision} for precision in ("float32", "bfloat16")},
    against_first=True,
)

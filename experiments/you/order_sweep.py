"""You et al. 2022, Figure 4: the 67 features of one FRFT order alone.

    jsleep train --experiment=experiments/you/order_sweep.py --data=sleep-edf-20

Published, as a plot with no figures: every score falls as the order rises.
"""

from jsleep import Sweep
from jsleep.systems.frft_bilstm import FrftBilstm

EXPERIMENT = Sweep(
    title="You et al. 2022, Figure 4",
    base=FrftBilstm(protocol="paper", variant="paper", features="fractional", orders=(0.1,)),
    variants={f"order {tenths / 10}": {"orders": (tenths / 10,)} for tenths in range(1, 11)},
)

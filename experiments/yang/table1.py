"""Yang et al. 2018, Table 1: the CNN alone and the CNN-LSTM, by 10-fold validation repeated five times.

    jsleep train --experiment=experiments/yang/table1.py --data=DATA/ISRUC-Sleep --set=skip_bad=true

Published accuracy in %, and each stage's recall.
The paper's CNN is another paper's network; here it is the pre-trained CNN, which the CNN-LSTM then starts from.

                All      W     N1     N2     N3    REM
    CNN        83.0  82.34  66.81  85.33  79.72  88.42
    CNN-LSTM   84.1  84.61  56.37  90.46  84.34  86.10

`skip_bad` leaves out the nights that lack one of the 11 channels, such as subgroup I's eighth.
"""

from jsleep import Sweep
from jsleep.systems.cnn_lstm import CnnLstm

EXPERIMENT = Sweep(
    title="Yang et al. 2018, Table 1",
    base=CnnLstm(protocol="paper", variant="paper", repeats=5),
    variants={"CNN": {"cnn_alone": True}, "CNN-LSTM": {"cnn_alone": False}},
    against_first=True,
    shared_phases=("cnn",),
)

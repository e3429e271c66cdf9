"""The bounded loss that trains a backbone under a fixed head."""

from torch import Tensor

SHARPNESS = 2.0


def bounded_loss(scores: Tensor) -> Tensor:
    """A smooth 0/1 loss for each row and label: 1 - softmax(2·scores)[label].

    Against one rival it is 0.12 on the margin, 0.5 on the boundary and 0.88 on the rival's margin.
    Past either margin its gradient dies away, so a label that the head overrules is not learnt.
    """
    return 1 - (SHARPNESS * scores).softmax(1)

"""The tuning numbers of `L01Loss` and its layer."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LossSettings:
    max_hardness: float = 3.0
    """At 1 the loss is bounded, but Adam learns wrong labels from its tail; in a long run, at 2."""
    look_ahead_epochs: int = 3
    """Wrong labels must be doubted before they are learnt, not after."""
    head_start_epochs: int = 12
    """For a backbone of full skill before training. It learns wrong labels within one pass, which
    hides them from every fit but the first."""
    assumed_noise: float = 0.25
    """The share of labels taken to be random until a fit gives an estimate."""
    smoothing: float = 0.2
    """Of the targets, which keeps the layer from growing sure of wrong labels."""
    max_dropout: float = 0.5
    """Of the features, reached at hardness 1. It slows the memorising of single rows."""
    sharpening: float = 1.5
    """Smoothing and dropout soften the layer's probabilities, so Bayes' rule takes them to this
    power, or to the hardness if that is more. A higher one would confirm the layer's errors."""
    memory_rows_per_class: int = 200
    """Of the running counts: enough for a steady estimate, few enough to follow training."""


@dataclass(frozen=True)
class LayerSettings:
    learning_rate: float = 0.01
    """Adam's, for features of norm 1."""
    decays: tuple[float, float] = (0.9, 0.999)
    """Adam's usual β1 and β2."""
    max_start_scale: float = 20.0
    """Of ‖w‖·‖x‖. A new network's features barely differ, so a head's weights on them are huge."""
    min_features_per_class: int = 2
    """Dropout leaves at least so many, or it would starve a narrow layer."""

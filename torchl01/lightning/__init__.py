"""Train and probe backbones with 0/1-loss heads in Lightning."""

from torchl01.extras import needs_extra

with needs_extra("lightning"):
    from torchl01.lightning.callback import L01RefitCallback
    from torchl01.lightning.classifier import L01Classifier

__all__ = ["L01Classifier", "L01RefitCallback"]

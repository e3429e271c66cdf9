"""Support vector machines with the 0/1 soft-margin loss, as PyTorch classifier heads."""

from torchl01 import compat as _compat
from torchl01.audit.audit import Audit
from torchl01.audit.labels import audit_labels
from torchl01.audit.spot_check import Estimate
from torchl01.data.votes import Votes
from torchl01.heads.kernel import L01KernelHead, L01MKLHead
from torchl01.heads.linear import L01SVMHead, L01SVMHeadCV
from torchl01.heads.multi_label import L01MultiLabelHead
from torchl01.models.model import Model, load
from torchl01.solver.api import certify, solve
from torchl01.solver.batch.api import solve_batch
from torchl01.solver.batch.result import BatchResult
from torchl01.solver.certificate import Certificate, Residuals
from torchl01.solver.result import FitWarning, Result, Status
from torchl01.training.loss import L01Loss

__all__ = [
    "Audit",
    "BatchResult",
    "Certificate",
    "Estimate",
    "FitWarning",
    "L01KernelHead",
    "L01Loss",
    "L01MKLHead",
    "L01MultiLabelHead",
    "L01SVMHead",
    "L01SVMHeadCV",
    "Model",
    "Residuals",
    "Result",
    "Status",
    "Votes",
    "audit_labels",
    "certify",
    "load",
    "solve",
    "solve_batch",
]

_compat.register_old_modules()

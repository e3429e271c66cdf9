"""With a number for C, a refit fits a label model only for whoever needs one."""

import pytest
import torch

from tests.helpers import spying_on
from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.data import limits
from torchl01.lightning.callback import L01RefitCallback
from torchl01.noise import judge


def head_with_c():
    return L01SVMHead(toys.WIDTH, toys.CLASSES, C=4.0)


def test_a_probe_fits_one_only_when_its_audit_is_asked_for():
    probe, model = L01RefitCallback(head_with_c()), toys.softmax_model()
    with spying_on(judge, "fit_label_model") as spy:
        toys.trainer(probe).fit(model, toys.loader())
        assert spy.call_count == 0
        audit = probe.audit()
        assert probe.audit() is audit and spy.call_count == 1
    expected = probe.head.judge_labels(toys.features_of(model.backbone), toys.blobs()[1])
    torch.testing.assert_close(audit.error_probability, -expected.log_prob_correct.expm1())


@pytest.mark.parametrize(("frozen", "fits"), [(True, 0), (False, 1)])
def test_a_loss_gets_one_before_training_if_it_trains_anything(frozen, fits):
    with spying_on(judge, "fit_label_model") as spy:
        toys.trainer().fit(toys.classifier(head_with_c(), freeze_backbone=frozen), toys.loader())
    assert spy.call_count == fits


def test_classes_too_many_for_a_label_model_stop_only_the_audit(monkeypatch):
    monkeypatch.setattr(limits, "_memory_of", lambda device: 1)
    probe = L01RefitCallback(head_with_c())
    toys.trainer(probe).fit(toys.softmax_model(), toys.loader())
    assert probe.head.result.status == "certified"
    with pytest.raises(MemoryError, match="judging the labels"):
        probe.audit()

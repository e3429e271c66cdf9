"""An `L01RefitCallback` that was pickled whole, as it is with a model that holds it."""

import lzma
import pickle
from pathlib import Path

from tests.lightning import toys


def test_a_pickled_probe_keeps_its_audit_and_its_options():
    saved = Path(__file__).with_name("callback_format_1.xz").read_bytes()
    probe = pickle.loads(lzma.decompress(saved))
    assert len(probe.audit().error_probability) == 30
    trainer = toys.trainer(probe, max_epochs=1)
    trainer.fit(toys.softmax_model(), toys.loader())
    assert trainer.callback_metrics["probe_rows"] == 30

import threading

import pytest
import torch

from tests.helpers import HEADS, blobs
from torchl01 import L01SVMHead
from torchl01.linalg.precision import exact_products, products_are_lowered

B = torch.backends
SWITCHES = [B, B.cudnn, B.cuda.matmul, B.mkldnn.matmul, B.mkldnn.conv]


@pytest.fixture(autouse=True)
def stock_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in SWITCHES:
        switch.fp32_precision = "none"


@pytest.mark.parametrize("parent", [B, B.cudnn])
@pytest.mark.parametrize(("own", "later"), [("none", "ieee"), ("tf32", "tf32")])
def test_a_setting_stays_inherited_or_its_own(parent, own, later):
    parent.fp32_precision, B.cuda.matmul.fp32_precision = "tf32", own
    L01SVMHead(6, 3).fit(*blobs()).predict(blobs()[0])
    assert B.cuda.matmul.fp32_precision == "tf32"
    parent.fp32_precision = "ieee"
    assert B.cuda.matmul.fp32_precision == later


def test_threads_that_overlap_restore_the_setting_when_the_last_leaves():
    torch.set_float32_matmul_precision("high")
    inside, leave = threading.Event(), threading.Event()

    def other():
        with exact_products:
            inside.set()
            leave.wait(10)

    with exact_products:
        (thread := threading.Thread(target=other)).start()
        inside.wait(10)
    assert not products_are_lowered()
    leave.set()
    thread.join()
    assert products_are_lowered() and torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("kind", HEADS)
def test_autocast_does_not_reach_the_scores(kind):
    x, y = blobs()
    head = kind(6, 3).fit(x + 100, y)
    expected = head(x + 100), head.loss(x + 100, y)
    with torch.autocast("cpu"):
        assert all(map(torch.equal, (head(x + 100), head.loss(x + 100, y)), expected))


def test_a_compiled_head_avoids_lowered_products():
    x, y = blobs()
    head, dtypes = L01SVMHead(6, 3).fit(x, y), set()

    def backend(graph, inputs):
        values = [node.meta.get("example_value") for node in graph.graph.nodes]
        dtypes.update(value.dtype for value in values if isinstance(value, torch.Tensor))
        return graph

    torch.compiler.reset()
    compiled = torch.compile(head, backend=backend, fullgraph=True)
    assert torch.equal(compiled(x), head(x)) and dtypes == {torch.float32}
    torch.set_float32_matmul_precision("high")
    torch.testing.assert_close(compiled(x), head(x))
    assert torch.float64 in dtypes

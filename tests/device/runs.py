"""What is run on a device that is not the CPU. Each run returns what test_device.py compares."""

import sys
import traceback
import warnings

import torch

from benchmarks.settings import always_by, changed
from tests.device import simulated
from tests.helpers import HEADS, blobs, flipped, tagged
from tests.lightning import toys
from torchl01 import (
    L01KernelHead,
    L01MultiLabelHead,
    L01SVMHead,
    L01SVMHeadCV,
    Votes,
    audit_labels,
    solve,
    solve_batch,
)
from torchl01.data.arrays import as_matrix
from torchl01.data.fingerprint import row_hashes
from torchl01.lightning import L01RefitCallback
from torchl01.linalg.factor import IndefiniteError, cholesky
from torchl01.optim import L01ADMM
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.methods.gradient import Gradient
from torchl01.solver.methods.gram_side import GramSide

BUDGETED = {"300 x 10": (300, 10, 2, 0.5), "overlapping": (5000, 256, 10, 0.2)}
BUDGETED |= {"apart": (5000, 256, 10, 1.0), "far apart": (5000, 256, 10, 2.0)}
BATCHES = {"4 small": (4, (300, 10, 2, 0.4)), "200 small": (200, (300, 10, 2, 0.4))}
BATCHES |= {"episodes": (20, (25, 640, 5, 0.2)), "one small": (None, (300, 10, 2, 0.4))}


def noisy(device, *shape):
    x, y = blobs(*shape)
    return x.to(device), flipped(y, 0.1)[0].to(device)


def head_on(device, kind, classes, **options):
    x, y = noisy(device, 120, 6, classes, 1.0)
    head = kind(6, classes, **options).to(device).fit(x, y)
    if kind is L01SVMHead:
        head.fit(x * 1.01, y, warm_start=True)
    assert {head.result.weight.device, head.result.dropped.device} == {x.device}
    assert head.calibrate(x, y).predict_proba(x).device == x.device
    return {"status": head.result.status.value, "labels": head.predict(x).cpu()}


def small_runs(device):
    for kind in HEADS:
        yield kind.__name__, lambda kind=kind: head_on(device, kind, 3)
    yield "given C", lambda: head_on(device, L01SVMHead, 2, C=1.0)
    for method in FeatureSide, GramSide, Gradient:
        yield method.__name__, lambda method=method: by_method(device, method)
    yield "optimizer", lambda: stepped(device)
    yield "batch", lambda: batched(device)
    yield "sparse", lambda: on_sparse_rows(device)
    yield "audit", lambda: audited(device)
    yield "votes and checks", lambda: with_knowledge(device)
    yield "tags", lambda: with_tags(device)


def with_tags(device):
    x, y = (each.to(device) for each in tagged(200))
    head = L01MultiLabelHead(12, 5).to(device).fit(x, y)
    assert {head.result.dropped.device, audit_labels(x, y).tag.device} == {x.device}
    return {"status": head.result.certified.tolist(), "labels": head.predict(x).cpu()}


def by_method(device, method):
    x, y = noisy(device, 150, 40, 3, 0.6)
    with changed(always_by(method)):
        head = L01SVMHead(40, 3, ridge=0).to(device).fit(x, y)
    return {"status": head.result.status.value, "labels": head.predict(x).cpu()}


def stepped(device):
    x, y = noisy(device, 120, 6, 3, 1.0)
    optimizer = L01ADMM(L01SVMHead(6, 3).to(device))
    while not optimizer.done:
        optimizer.step(x, y)
    return {"status": optimizer.status.value, "labels": optimizer.head.predict(x).cpu()}


def audited(device):
    audit = audit_labels(*noisy(device, 120, 6, 3, 1.0))
    return {"status": None, "labels": audit.error_probability.cpu() > 0.5}


def with_knowledge(device):
    x, y = noisy(device, 150, 6, 3, 1.0)
    rows = torch.arange(90, device=device)
    votes = Votes(rows.repeat(2), [0] * 90 + [1] * 90, y[:90].repeat(2))
    further = {"validation": (x[90:120], y[90:120]), "unlabelled": x[120:]}
    head = L01SVMHead(6, 3).to(device)
    head.fit(x[:90], rows % 3, checked=rows < 40, earlier_labels=votes, **further)
    assert audit_labels(x[:90], votes).consensus.device == x.device
    return {"status": head.result.status.value, "labels": head.predict(x).cpu()}


def problems(device, count, *shape):
    drawn = [blobs(*shape, seed=seed) for seed in range(count)]
    labels = [flipped(y, 0.1, seed)[0] for seed, (_, y) in enumerate(drawn)]
    return torch.stack([x for x, _ in drawn]).to(device), torch.stack(labels).to(device)


def batched(device):
    """On both sides, and with a gradient."""
    statuses, labels = [], []
    for shape in (60, 4, 3, 1.5), (12, 30, 2, 1.0):
        x, y = problems(device, 3, *shape)
        batch = solve_batch(x.requires_grad_(), y, [1.0, 4.0, 4.0], ridge=[0, 0, 0.5])
        batch.weight.square().sum().backward()
        assert x.grad.device == batch.weight.device == x.device and x.grad.any()
        statuses += [result.status.value for result in batch]
        labels.append(batch.predict(x).flatten().cpu())
    return {"status": statuses, "labels": torch.cat(labels)}


def on_sparse_rows(device):
    x, y = noisy("cpu", 120, 6, 3, 1.5)
    rows = as_matrix(x.relu().to_sparse(), "x").to(device)
    head = L01SVMHeadCV(6, 3).to(device).fit(rows, y.to(device))
    return {"status": head.result.status.value, "labels": head.predict(rows).cpu()}


def counted_batch(device, count, shape):
    """A count of None stands for `solve` on one problem."""
    x, y = problems(device, count or 1, *shape)
    with simulated.counting() as counts:
        found = solve_batch(x, y) if count else solve(x[0], y[0])
    certified = bool(found.certified.all()) if count else found.status == "certified"
    return {
        "certified": certified,
        "launches": counts.launches.total(),
        "waits": counts.syncs.total(),
    }


def trained(options):
    model, probe = toys.classifier(), L01RefitCallback(L01SVMHead(toys.WIDTH, toys.CLASSES))
    trainer = toys.trainer(probe, **options)
    trainer.fit(model, toys.loader(shuffle=True), toys.held_out())
    scores = [float(trainer.callback_metrics[name]) for name in ("val_acc", "probe_val_top1")]
    return {"scores": scores, "devices": [fit.features.device.type for fit in model.head.fits]}


def stored_on_the_cpu(options):
    model, callback = toys.classifier(), L01RefitCallback(storage_device="cpu")
    probe = L01RefitCallback(L01SVMHead(toys.WIDTH, toys.CLASSES, C=4.0), storage_device="cpu")
    trainer = toys.trainer(callback, probe, max_epochs=1, **options)
    trainer.fit(model, toys.loader(shuffle=True), toys.held_out())
    scores = [float(trainer.callback_metrics[name]) for name in ("val_acc", "probe_val_top1")]
    return {"scores": scores, "audited": len(callback.audit().error_probability)}


def changed_by_tf32(device):
    """The offset makes TF32's rounding as large as the signal."""
    x, y = noisy(device, 600, 4, 2, 0.5)
    x, changes = x + 300, []
    for head in L01SVMHead(4, 2).to(device), L01KernelHead(4, 2, C=100.0).to(device):
        exact = head.fit(x, y)(x)
        torch.backends.cuda.matmul.fp32_precision = "tf32"
        changes.append(float((head(x) - exact).abs().max()))
        torch.backends.cuda.matmul.fp32_precision = "none"
    return {"changes": changes}


def counted(device, shape):
    x, y = noisy(device, *shape)
    with simulated.counting() as counts:
        head = L01SVMHead(*shape[1:3]).to(device).fit(x, y)
    return {
        "status": head.result.status.value,
        "launches": counts.launches.total(),
        "waits": counts.syncs.total(),
        "float64": counts.float64_share,
        "flops": counts.flops.total(),
        "unrepeatable": list(counts.unrepeatable),
        "serial": counts.longest_serial_sum,
    }


def under_cudas_habits(device):
    x, y = noisy(device, 90, 129, 3, 0.3)
    hashes = row_hashes(x.repeat_interleave(2, 0)).view(-1, 2)
    try:
        cholesky(torch.full((3, 3), torch.nan, device=device))
        refused = False
    except IndefiniteError:
        refused = True
    kernels = (x @ x.T).repeat(2, 1, 1) * torch.tensor([1, -1], device=device)[:, None, None]
    with warnings.catch_warnings(), simulated.counting() as counts:
        warnings.simplefilter("ignore")
        batch = solve_batch(kernels, y == 0, kernel="precomputed", max_iter=20)
        audit_labels(x, y)
    return {
        "distinct hashes": len(hashes.unique()),
        "NaN is refused": refused,
        "certified": batch.certified.tolist(),
        "finite": bool(batch.weight.isfinite().all()),
        "unrepeatable": list(counts.unrepeatable),
    }


def main(name, file):
    if name == simulated.NAME:
        device, options = simulated.install(), simulated.trainer_options() | {"accelerator": "auto"}
        runs = {key: lambda shape=shape: counted(device, shape) for key, shape in BUDGETED.items()}
        runs |= {
            key: lambda case=case: counted_batch(device, *case) for key, case in BATCHES.items()
        }
    else:
        device, options, runs = torch.device(name), {"accelerator": name, "devices": 1}, {}
    runs |= dict(small_runs(device)) | {"trained": lambda: trained(options)}
    runs |= {"stored": lambda: stored_on_the_cpu(options), "tf32": lambda: changed_by_tf32(device)}
    runs |= {"habits": lambda: under_cudas_habits(device)}
    outcomes = {}
    for key, run in runs.items():
        try:
            outcomes[key] = run()
        except Exception:
            outcomes[key] = traceback.format_exc()
    torch.save(outcomes, file)


if __name__ == "__main__":
    main(*sys.argv[1:])

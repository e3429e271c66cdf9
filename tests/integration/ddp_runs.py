"""Runs that every rank makes under DDP. Each returns what test_ddp.py then compares."""

import datetime
import os
import sys
import warnings

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, SubsetRandomSampler

import torchl01
from tests.lightning import toys
from torchl01.lightning import L01Classifier, L01RefitCallback

X, TRUTH = toys.blobs()
WRONG = [3, 25, 44]  # at least one on each rank
Y = TRUTH.clone()
Y[WRONG] = (Y[WRONG] + 1) % toys.CLASSES


def fit(model, train, *callbacks, max_epochs=1, **options):
    size = dist.get_world_size()
    trainer = toys.trainer(
        *callbacks, strategy="ddp", devices=size, max_epochs=max_epochs, **options
    )
    trainer.fit(model, train, toys.held_out())
    return {name: float(value) for name, value in trainer.callback_metrics.items()}


def on_inputs(train=None, trainer_options=None, **options):
    """Fit a head to the inputs themselves, with nothing to train."""
    model = L01Classifier(nn.Identity(), toys.SpyHead(toys.INPUTS), freeze_backbone=True)
    callback = L01RefitCallback(**{"every_n_epochs": 0, **options})
    train = toys.loader((X, Y), shuffle=True) if train is None else train
    logged = fit(model, train, callback, **trainer_options or {})
    return {
        "rows": (model.head.fits[-1].features[:, None] == X).all(2).nonzero()[:, 1].tolist(),
        "weight": model.head.weight,
        "suspects": callback.audit().index.tolist(),
        "logged": logged,
    }


def padded_sampler():
    return on_inputs(trainer_options={"num_sanity_val_steps": 1})


def users_sampler():
    data = toys.loader((X, Y)).dataset
    train = DataLoader(data, 5, sampler=DistributedSampler(data, drop_last=True), drop_last=True)
    return on_inputs(train, {"use_distributed_sampler": False})


def fit_loader():
    return on_inputs(loader=toys.loader((X, Y)))


def uneven_and_empty_shards():
    bounds = [0, 0, toys.ROWS] if dist.get_world_size() == 2 else [0, 9, 9, toys.ROWS]
    mine = slice(*bounds[dist.get_rank() :][:2])
    own = toys.loader((X[mine], Y[mine]))
    return on_inputs(trainer_options={"use_distributed_sampler": False}, loader=own)


def subset():
    return on_inputs(toys.loader((X, Y), sampler=SubsetRandomSampler(range(2, 43))))


def capped():
    return on_inputs(max_rows=25)


def training():
    model, probe = toys.classifier(), toys.SpyHead()
    logged = fit(model, toys.loader(shuffle=True), L01RefitCallback(probe))
    outcome = {"state": model.state_dict(), "probe": probe.weight, "logged": logged}
    return outcome | {"features": model.head.fits[-1].features, "loss": model.l01_loss.state_dict()}


@toys.samples_of(24)
def interim_samples():
    model = toys.classifier()
    fit(model, toys.loader(shuffle=True), max_epochs=2)
    return {"sizes": [len(fit.labels) for fit in model.head.fits], "weight": model.head.weight}


@toys.samples_of(24)
def evidence():
    found = {}
    for kind in torchl01.L01SVMHeadCV, torchl01.L01KernelHead:
        model = toys.classifier(kind(toys.WIDTH, toys.CLASSES))
        fit(model, toys.loader((X, Y), shuffle=True), max_epochs=2)
        found[kind.__name__] = model.l01_loss.run.history._asdict() | {"bias": model.head.bias}
    return found


def averaged_kernel_head():
    model = toys.classifier(torchl01.L01KernelHead(toys.WIDTH, toys.CLASSES))
    logged = fit(model, toys.loader(shuffle=True), pl.callbacks.EMAWeightAveraging(decay=0.5))
    return {"state": model.head.state_dict(), "logged": logged}


def padded_validation():
    """Of five rows, the one that the sampler repeats is wrong."""
    inputs, labels = X[:5], TRUTH[:5].index_fill(0, torch.tensor(0), 1)
    model = L01Classifier(nn.Identity(), toys.SpyHead(toys.INPUTS))
    probe = L01RefitCallback(toys.SpyHead(toys.INPUTS))
    trainer = toys.trainer(probe, strategy="ddp", devices=dist.get_world_size(), max_epochs=1)
    trainer.fit(model, toys.loader(), toys.loader((inputs, labels), batch_size=2))
    return [float(trainer.callback_metrics[name]) for name in ("val_acc", "probe_val_top1")]


def failing_on_the_last_rank(failure, **options):
    def batch_fn(model, batch):
        if model.global_step and dist.get_rank() == dist.get_world_size() - 1:
            return failure(batch[0]), batch[1]
        return batch[0], batch[1]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        on_inputs(toys.loader(), batch_fn=batch_fn, every_n_epochs=1, **options)
    return " ".join(f"warned: {w.message}" for w in caught if w.category is RuntimeWarning)


def nan_warns():
    return failing_on_the_last_rank(lambda inputs: inputs * torch.nan)


def nan_raises():
    return failing_on_the_last_rank(lambda inputs: inputs * torch.nan, on_bad_features="raise")


def backbone_raises():
    return failing_on_the_last_rank(lambda inputs: 1 / 0)


RUNS = [
    nan_warns,
    nan_raises,
    backbone_raises,
    padded_sampler,
    users_sampler,
    fit_loader,
    uneven_and_empty_shards,
    subset,
    capped,
    training,
    interim_samples,
    evidence,
    averaged_kernel_head,
    padded_validation,
]


def main(rank, size, folder):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), size, rank
    )
    outcomes = {}
    for run in RUNS:
        try:
            outcomes[run.__name__] = run()
        except Exception as error:
            outcomes[run.__name__] = f"raised {type(error).__name__}: {error}"
    torch.save(outcomes, f"{folder}/{rank}.pt")
    dist.destroy_process_group()

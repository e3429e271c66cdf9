"""A refit reads one whole epoch of any loader, and leaves its state alone."""

import itertools
import random
import threading
import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from tests.lightning import toys
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.loaders import copying
from torchl01.lightning.loaders.shared_state import SharedState

X, Y = toys.blobs()
MIXED = [7 * index % toys.ROWS for index in range(toys.ROWS)]
OUTSIDE = np.random.default_rng(0)


class OwnIterator(IterableDataset):
    def __iter__(self):
        self.rows = iter(MIXED)
        return self

    def __next__(self):
        row = next(self.rows)
        return X[row], Y[row]


class Resuming(IterableDataset):
    """Goes on from where it was, as streams that can be checkpointed do."""

    place = 0

    def __len__(self):
        return toys.ROWS

    def __iter__(self):
        if self.place == toys.ROWS:
            self.place = 0
        while self.place < toys.ROWS:
            self.place += 1
            yield X[MIXED[self.place - 1]], Y[MIXED[self.place - 1]]


class Reshuffling(IterableDataset):
    def __init__(self):
        self.order, self.epoch, self.lock = np.arange(toys.ROWS), 0, threading.Lock()

    def __iter__(self):
        with self.lock:
            self.epoch += 1
            random.Random(self.epoch).shuffle(self.order)
        return ((X[row], Y[row]) for row in self.order)


def jitter():
    return OUTSIDE.random()


class Buffered(Dataset):
    """Fills a buffer and reads a view of it, and pickles without what it needs."""

    def __init__(self):
        self.buffer, self.source = np.zeros(toys.INPUTS + 1, "f4"), X
        self.view = self.buffer[:-1]

    def __getstate__(self):
        self.source = None
        return vars(self)

    def __len__(self):
        return toys.ROWS

    def __getitem__(self, row):
        self.buffer[-1] += 1e-3
        self.buffer[:-1] = self.source[row].numpy() + self.buffer[-1]
        return torch.tensor(self.view), Y[row]


class Augmenting(Dataset):
    """By generators of its own and of its module."""

    def __init__(self):
        self.generators = torch.Generator().manual_seed(0), random.Random(0)
        OUTSIDE.bit_generator.state = np.random.default_rng(0).bit_generator.state

    def __len__(self):
        return toys.ROWS

    def __getitem__(self, row):
        noise = torch.rand((), generator=self.generators[0]) + self.generators[1].random()
        return X[row] + 0.01 * (noise + jitter()), Y[row]


class Counting(Dataset):
    """Keeps a counter, a list and a cache, all of which change its rows."""

    def __init__(self):
        self.calls, self.seen, self.cache = 0, [], dict.fromkeys(range(200), 0.0)

    def __len__(self):
        return toys.ROWS

    def __getitem__(self, row):
        self.calls += 1
        self.seen.append(row)
        self.cache[row] += 1.0
        return X[row] + 1e-4 * (self.calls + len(self.seen) + self.cache[row]), Y[row]


class Cycling(Dataset):
    """Draws on an iterator, which only a copy can keep in its place."""

    def __init__(self):
        self.shifts = iter([1e-4 * step for step in range(2000)])

    def __len__(self):
        return toys.ROWS

    def __getitem__(self, row):
        return X[row] + next(self.shifts), Y[row]


class Delegating:
    """A wrapper that is no DataLoader, and draws on its own generator."""

    def __init__(self):
        self.inner = toys.loader(shuffle=True, generator=torch.Generator().manual_seed(1))

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def __iter__(self):
        return iter(self.inner)


class Repeated:
    def __init__(self, sampler):
        self.sampler = sampler

    def __iter__(self):
        for _ in range(50):
            yield from self.sampler
        raise AssertionError("an endless sampler is being read to its end")


class Lasting(DataLoader):
    """Keeps one iterator for the whole run."""

    def __init__(self):
        super().__init__(TensorDataset(X, Y), toys.BATCH, True, drop_last=True)
        vars(self)["batch_sampler"] = Repeated(self.batch_sampler)
        self.batches = super().__iter__()

    def __len__(self):
        return len(self.batch_sampler.sampler)

    def __iter__(self):
        return itertools.islice(self.batches, len(self))


LOADERS = {
    "its own iterator": lambda: DataLoader(OwnIterator(), toys.BATCH),
    "resuming": lambda: DataLoader(Resuming(), toys.BATCH),
    "reshuffling": lambda: DataLoader(Reshuffling(), toys.BATCH),
    "augmenting": lambda: DataLoader(Augmenting(), toys.BATCH),
    "buffered": lambda: DataLoader(Buffered(), toys.BATCH),
    "counting": lambda: DataLoader(Counting(), toys.BATCH),
    "cycling": lambda: DataLoader(Cycling(), toys.BATCH),
    "tensors": lambda: toys.loader(shuffle=True),
    "wrapper": Delegating,
    "lasting": Lasting,
}


@pytest.mark.filterwarnings("error:a refit shares", "ignore:Your `IterableDataset` has")
@pytest.mark.parametrize("name", LOADERS)
def test_each_refit_reads_every_row_and_training_is_bit_identical(name):
    def run(*callbacks):
        torch.manual_seed(0)
        return toys.run_with(LOADERS[name](), *callbacks)

    head = toys.SpyHead()
    toys.assert_same_state(run(), run(L01RefitCallback(head)))
    assert len(head.fits) >= 5
    assert {len(fit.labels) for fit in head.fits} == {toys.ROWS}
    assert len(head.result.dropped) < 3


class Endless(IterableDataset):
    def __iter__(self):
        return ((X[row], Y[row]) for row in Repeated(MIXED))


class Measured(Endless):
    def __len__(self):
        return 36


@pytest.mark.filterwarnings("ignore:Your `IterableDataset` has", "ignore:Length of Iterable")
def test_an_endless_loader_is_read_as_far_as_its_length_or_its_data_set():
    endless_sampler = toys.loader(sampler=Repeated(MIXED))
    for train, rows in (DataLoader(Measured(), 12), 36), (endless_sampler, toys.ROWS):
        head = toys.SpyHead()
        toys.run_with(train, L01RefitCallback(head), max_steps=3)
        assert {len(fit.labels) for fit in head.fits} == {rows}


@pytest.mark.parametrize(
    ("options", "rows"),
    [({"max_steps": 5}, 60), ({"max_steps": 12}, 120)],
)
@toys.samples_of(24)
def test_an_endless_stream_is_cut_with_a_warning(options, rows, monkeypatch):
    monkeypatch.setattr("torchl01.lightning.loaders.stream_limit._MAX_MULTIPLE", 5)
    head = toys.SpyHead()
    with pytest.warns(UserWarning, match="no length.*stops there.*max_rows"):
        toys.run_with(DataLoader(Endless(), 12), L01RefitCallback(head), **options)
    assert {len(fit.labels) for fit in head.fits} == {rows}


@pytest.mark.filterwarnings("ignore:the loader has no length")
@toys.samples_of(24)
def test_an_endless_stream_is_still_cut_after_resuming(tmp_path):
    path = None
    for steps in 13, 15:
        trainer = toys.trainer(L01RefitCallback(head := toys.SpyHead()), max_steps=steps)
        trainer.fit(toys.softmax_model(), DataLoader(Endless(), 12), ckpt_path=path)
        trainer.save_checkpoint(path := tmp_path / "run.ckpt")
        assert len(head.fits[-1].labels) == 12 * steps


class Running(IterableDataset):
    """Hands out one generator for the whole run."""

    def __init__(self, rows):
        self.rows = ((X[row], Y[row]) for row in rows)

    def __iter__(self):
        return self.rows


def test_a_generator_that_cannot_be_copied_is_warned_of_or_refused():
    probe = L01RefitCallback(toys.SpyHead(), max_rows=40)
    with pytest.warns(UserWarning, match="shares.*a running generator.*loader="):
        toys.run_with(DataLoader(Running(Repeated(MIXED)), 12), probe, max_steps=2)
    with warnings.catch_warnings(), pytest.raises(TypeError, match="only once.*loader="):
        warnings.simplefilter("ignore")
        toys.run_with(DataLoader(Running(MIXED), 12), L01RefitCallback(toys.SpyHead()))


def test_large_data_is_shared_and_a_change_to_it_is_warned_of():
    original = toys.loader()
    with (
        pytest.warns(UserWarning, match="changed in place"),
        copying.private_copy(original, SharedState(array_bytes=0)) as (private, _),
    ):
        assert private.dataset is not original.dataset
        assert private.dataset.tensors[0] is original.dataset.tensors[0]
        private.dataset.tensors[0].neg_()


class Filed(IterableDataset):
    def __init__(self, path):
        self.file = path.open("rb")

    def __iter__(self):
        self.file.seek(0)
        return iter(self.file)

    def __del__(self):
        self.file.close()


def test_a_shared_file_is_left_open_and_at_its_place(tmp_path):
    (tmp_path / "rows").write_bytes(b"a\nb\nc\n")
    rows = iter(original := Filed(tmp_path / "rows"))
    assert next(rows) == b"a\n"
    with copying.private_copy(original) as (private, parts):
        assert len(list(private)) == 3
    del private, parts
    assert list(rows) == [b"b\n", b"c\n"]


WRONG = [3, 25, 44]
NOISY = Y.index_add(0, torch.tensor(WRONG), torch.ones(3, dtype=torch.long)) % toys.CLASSES


def audit_of(train, **options):
    probe = L01RefitCallback(toys.SpyHead(), **options)
    toys.trainer(probe, max_epochs=1).fit(toys.softmax_model(), train)
    return probe.audit()


def sorting(rows):
    return default_collate(sorted(rows, key=lambda row: float(row[0][0])))


def flipping(model, batch):
    return model.backbone(batch[0].flip(0)), batch[1].flip(0)


@pytest.mark.parametrize("batches", [None, [MIXED[:20], MIXED[20:]]], ids=["stock", "custom"])
def test_the_audit_names_rows_only_if_their_order_survives(batches):
    def train(collate):
        grouping = {"batch_size": 1, "batch_sampler": batches} if batches else {}
        return toys.loader((X, NOISY), collate_fn=collate, **grouping)

    assert sorted(audit_of(train(lambda rows: default_collate(rows))).index.tolist()) == WRONG
    for collate, batch_fn in (sorting, None), (default_collate, flipping):
        with pytest.warns(UserWarning, match="index of -1.*batch_fn"):
            assert audit_of(train(collate), batch_fn=batch_fn).index.tolist() == [-1] * 3


def test_indices_from_the_batch_survive_anything_and_a_streams_are_only_positions():
    data = TensorDataset(X, NOISY, torch.arange(toys.ROWS))
    train = DataLoader(data, 12, collate_fn=sorting)
    audit = audit_of(train, batch_fn=lambda model, batch: (model.backbone(batch[0]), *batch[1:]))
    assert sorted(audit.index.tolist()) == WRONG
    with pytest.warns(UserWarning, match="positions in one pass"):
        audit_of(DataLoader(Reshuffling(), 12))

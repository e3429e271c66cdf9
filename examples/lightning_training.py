"""Train a small CNN under a 0/1 SVM head on digits, a fifth of whose labels are wrong."""

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier, L01RefitCallback

pl.seed_everything(0)
digits = load_digits()
order = torch.randperm(len(digits.target))
images = torch.tensor(digits.images / 16, dtype=torch.float32)[order, None]
truth = torch.tensor(digits.target)[order]
wrong = torch.rand(1300) < 0.2
labels = torch.where(wrong, (truth[:1300] + 1) % 10, truth[:1300])
train = DataLoader(TensorDataset(images[:1300], labels), batch_size=64, shuffle=True)
test = DataLoader(TensorDataset(images[1300:], truth[1300:]), batch_size=256)

backbone = nn.Sequential(
    nn.Conv2d(1, 16, 3),
    nn.ReLU(),
    nn.Flatten(),
    nn.Linear(16 * 6 * 6, 64),
    nn.BatchNorm1d(64),
    nn.ReLU(),
)
model = L01Classifier(backbone, L01SVMHead(64, 10), lr_schedule="cosine")

# L01Classifier would add a callback itself. Holding one gives access to the audit.
refit = L01RefitCallback()
trainer = pl.Trainer(
    max_epochs=5, devices=1, callbacks=[refit], logger=False, enable_checkpointing=False
)
trainer.fit(model, train)
trainer.test(model, test)

suspects = refit.audit().index
print(f"{len(suspects)} suspects, holding {wrong[suspects].sum()} of {wrong.sum()} wrong labels")

"""Train a small CNN for a 0/1 SVM head in a plain loop, with mixup, on noisy labels."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchl01 import L01Loss, L01SVMHead

torch.manual_seed(0)
digits = load_digits()
order = torch.randperm(len(digits.target))
images, unseen = torch.tensor(digits.images / 16).float()[order, None].split(1300)
truth, unseen_truth = torch.tensor(digits.target)[order].split(1300)
labels = torch.where(torch.rand(1300) < 0.2, (truth + 1) % 10, truth)

backbone = nn.Sequential(
    nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(576, 64), nn.BatchNorm1d(64), nn.ReLU()
)
head = L01SVMHead(64, 10)
criterion = L01Loss(head)
optimizer = torch.optim.AdamW(backbone.parameters())

for epoch in range(4):
    criterion.set_epoch(epoch)
    backbone.train()
    for rows in torch.randperm(1300).split(50):
        batch, targets = images[rows], nn.functional.one_hot(labels[rows], 10).float()
        share = 0.3 * torch.rand(())
        batch, targets = batch.lerp(batch.flip(0), share), targets.lerp(targets.flip(0), share)
        optimizer.zero_grad()
        criterion(backbone(batch), targets).backward()
        optimizer.step()

    backbone.eval()
    with torch.no_grad():
        head.fit(backbone(images), labels)
        accuracy = (head.predict(backbone(unseen)) == unseen_truth).float().mean()
    print(f"epoch {epoch}: hardness {criterion.hardness:.2f}, accuracy {accuracy:.1%}")

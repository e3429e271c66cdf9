"""Tag each picture with the digits that it shows, though many tags are missing."""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import f1_score
from torch import nn

from torchl01 import L01MultiLabelHead, audit_labels

torch.manual_seed(0)
pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
images = pixels.float().view(-1, 1, 8, 8) / 16

# This stands in for a pretrained backbone. It learns single digits from the first 600 images.
backbone = nn.Sequential(
    nn.Conv2d(1, 16, 3),
    nn.ReLU(),
    nn.Conv2d(16, 48, 6),
    nn.ReLU(),
    nn.AdaptiveMaxPool2d(1),
    nn.Flatten(),
)
network = nn.Sequential(backbone, nn.Linear(48, 10))
optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
for rows in torch.randint(600, (150, 64)):
    optimizer.zero_grad()
    nn.functional.cross_entropy(network(images[rows]), digits[rows]).backward()
    optimizer.step()


@torch.no_grad()
def pictures(first: int, last: int, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the features and the (count, 10) tags of pictures with two digits side by side."""
    left, right = torch.randint(first, last, (2, count))
    features = backbone(torch.cat([images[left], images[right]], 3))
    tags = nn.functional.one_hot(digits[left], 10) | nn.functional.one_hot(digits[right], 10)
    return features, tags.bool()


features, tags = pictures(600, 1400, 1500)
test_features, test_tags = pictures(1400, len(images), 500)
missing = tags & (torch.rand(tags.shape) < 0.3)

head = L01MultiLabelHead(48, 10).fit(features, tags & ~missing)
print(f"{int(head.result.certified.sum())} of 10 tags are certified")
print(f"F1 over the tags: {f1_score(test_tags, head.predict(test_features), average='macro'):.1%}")

suspects = audit_labels(features, tags & ~missing)[:100]
print(f"{int(missing[suspects.index, suspects.tag].sum())} of the first 100 suspects are missing")

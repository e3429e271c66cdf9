"""Small untrained models of Hugging Face and timm as backbones."""

import pytest
import timm
import torch
import transformers
from torch.utils.data import DataLoader

from tests.lightning import toys
from torchl01 import L01SVMHead
from torchl01.backbones.extractor import build_extractor
from torchl01.lightning import L01Classifier

pytestmark = pytest.mark.filterwarnings("ignore")

LABELS = torch.arange(36) % 3
SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}


def texts():
    masks = torch.arange(8) < 3 + torch.arange(36)[:, None] % 5
    words = torch.where(masks, 1 + LABELS[:, None], torch.randint(1, 4, (36, 8)))
    return {"input_ids": words, "attention_mask": masks.long(), "labels": LABELS}


def images(key):
    return {
        key: torch.randn(36, 3, 32, 32) + 3 * torch.eye(3)[LABELS, :, None, None],
        "label": LABELS,
    }


def bert(**options):
    return transformers.BertModel(transformers.BertConfig(vocab_size=4, **SMALL), **options)


def vit():
    return transformers.ViTModel(transformers.ViTConfig(image_size=32, **SMALL))


def timm_resnet(**options):
    return timm.create_model("test_resnet", **options)


@pytest.mark.parametrize(
    ("backbone", "width", "columns"),
    [
        (bert, 16, texts),
        (lambda: bert(add_pooling_layer=False), 16, texts),
        (vit, 16, lambda: images("pixel_values")),
        (vit, 16, lambda: images("image")),
        (lambda: timm_resnet(num_classes=0, global_pool=""), 96, lambda: images("image")),
        (lambda: timm_resnet(features_only=True), 96, lambda: images("img")),
    ],
    ids=["BERT", "BERT's tokens", "ViT", "ViT by position", "unpooled", "pyramid"],
)
def test_it_trains_validates_and_predicts(backbone, width, columns):
    torch.manual_seed(0)
    table = columns()
    data = DataLoader([{key: table[key][row] for key in table} for row in range(36)], 12)
    model, trainer = L01Classifier(backbone(), L01SVMHead(width, 3)), toys.trainer(max_epochs=1)
    trainer.fit(model, data, data)
    assert trainer.callback_metrics["val_acc"] == 1
    assert torch.equal(torch.cat(trainer.predict(model, data)), LABELS)


@pytest.mark.parametrize("size", [224, 112])
def test_the_default_backbone_gives_the_features_of_transformers_dinov2(size):
    theirs = transformers.AutoModel.from_pretrained("facebook/dinov2-small").eval()
    ours = build_extractor("dinov2_small_patches", "DEFAULT", {"image_size": size}).network.eval()
    images = torch.randn(2, 3, size, size, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        tokens = theirs(images).last_hidden_state
        expected = torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1)
        torch.testing.assert_close(ours(images), expected, atol=1e-3, rtol=0)
        plain = build_extractor("dinov2_small", "DEFAULT", {"image_size": size}).network.eval()
        torch.testing.assert_close(plain(images), tokens[:, 0], atol=1e-3, rtol=0)

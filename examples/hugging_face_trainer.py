"""Fine-tune a text encoder on noisy labels with Hugging Face's Trainer.

It needs `pip install transformers accelerate`, and downloads all-MiniLM-L6-v2 (90 MB).
"""

import itertools
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer, Trainer, TrainerCallback, TrainingArguments

from torchl01 import L01Loss, L01SVMHead

NAME = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = [
    "pasta soup bread cheese salad rice pancakes curry apples stew sushi pie",
    "tennis football rugby cricket golf boxing hockey rowing skiing judo baseball squash",
    "violins jazz opera guitars choirs pianos reggae drums flutes symphonies blues cellos",
]
FRAMES = ["I love {}", "Tell me about {}", "Is there news of {}?", "We talked of {} all day"]
FRAMES += ["{} again, please", "She wrote a book on {}", "Who likes {}?", "No more {} for me"]


class Classifier(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.encoder = AutoModel.from_pretrained(NAME)
        self.head = L01SVMHead(self.encoder.config.hidden_size, classes)
        self.criterion = L01Loss(self.head)

    def embed(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        tokens = self.encoder(input_ids, attention_mask=attention_mask).last_hidden_state
        return (tokens * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)

    def forward(
        self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor
    ) -> dict[str, Tensor]:
        features = self.embed(input_ids, attention_mask)
        return {"loss": self.criterion(features, labels), "logits": self.head(features.detach())}


class Refit(TrainerCallback):
    """Fits the head before training and after each epoch, which is ahead of any evaluation."""

    def __init__(self, rows: list[dict[str, Tensor]]) -> None:
        self.loader = torch.utils.data.DataLoader(
            rows, batch_size=64
        )  # in the same order each time

    @torch.no_grad()
    def refit(self, args: Any, state: Any, control: Any, model: Classifier, **_: Any) -> None:
        model.eval()
        batches = [{name: each.to(args.device) for name, each in b.items()} for b in self.loader]
        features = torch.cat([model.embed(b["input_ids"], b["attention_mask"]) for b in batches])
        model.head.fit(features, torch.cat([batch["labels"] for batch in batches]))
        model.criterion.set_epoch(round(state.epoch or 0))

    on_train_begin = on_epoch_end = refit


torch.manual_seed(0)
pairs = [(word, label) for label, words in enumerate(TOPICS) for word in words.split()]
texts, classes = zip(
    *[(frame.format(word), label) for (word, label), frame in itertools.product(pairs, FRAMES)],
    strict=True,
)
encoded, truth = (
    AutoTokenizer.from_pretrained(NAME)(list(texts), padding=True, return_tensors="pt"),
    torch.tensor(classes),
)
unseen = torch.arange(len(truth)) // len(FRAMES) % 4 == 0  # a quarter of the words
labels = torch.where(~unseen & (torch.rand(len(truth)) < 0.25), (truth + 1) % 3, truth)
rows = [
    {"input_ids": ids, "attention_mask": mask, "labels": label}
    for ids, mask, label in zip(
        encoded["input_ids"], encoded["attention_mask"], labels, strict=True
    )
]
train, test = (list(itertools.compress(rows, mask)) for mask in (~unseen, unseen))

trainer = Trainer(
    Classifier(len(TOPICS)),
    TrainingArguments(
        "text-model",
        num_train_epochs=2,
        per_device_train_batch_size=16,
        eval_strategy="epoch",
        save_strategy="no",
        report_to="none",
    ),
    train_dataset=train,
    eval_dataset=test,
    compute_metrics=lambda found: {
        "accuracy": (found.predictions.argmax(1) == found.label_ids).mean()
    },
    callbacks=[Refit(train)],
)
trainer.train()
trainer.save_model()
accuracy = trainer.evaluate()["eval_accuracy"]
print(f"accuracy on unseen words: {accuracy:.1%}")

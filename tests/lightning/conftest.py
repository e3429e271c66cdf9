import pytest

from tests.lightning import toys

collect_ignore = [] if toys.RECENT else ["test_averaging.py"]

ADVICE = [
    "does not have many workers",
    "but have no `val_dataloader`",
    "in eval mode at the start of training",
    "smaller than the logging interval",
    "exists and is not empty",
    "ended before the epoch ended",
    "LeafSpec",
]


def pytest_itemcollected(item):
    """Silence Lightning's advice on tiny runs."""
    for text in ADVICE:
        item.add_marker(pytest.mark.filterwarnings(f"ignore:.*{text}"))

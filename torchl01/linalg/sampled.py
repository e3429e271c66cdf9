"""Products with a tall CPU matrix that touch only chosen (row, vector) entries and copy no rows."""

import torch
from torch import Tensor

from torchl01.linalg.sparse import SparseRows


class SampledProduct:
    """`project` and `combine` restricted to entries (rows[j], columns[j]), sorted by row."""

    def __init__(self, tall: Tensor, rows: Tensor, columns: Tensor, width: int) -> None:
        self.tall, self.width = tall, width
        starts = rows.new_zeros(len(tall) + 1)
        starts[1:] = torch.bincount(rows, minlength=len(tall)).cumsum(0)
        self.pattern = SparseRows(starts, columns, tall.new_zeros(len(rows)), width).to_csr()
        # Summing block by block keeps a row in cache for all the columns that need it.
        block_rows = 32 * width
        block = torch.unique_consecutive(rows, return_inverse=True)[1] // block_rows
        bag = block * width + columns
        self.order = bag.int().argsort(stable=True)
        self.bag_rows = rows[self.order]
        sizes = torch.bincount(bag, minlength=(int(block[-1]) + 1) * width)
        self.offsets = sizes.cumsum(0) - sizes

    def project(self, vectors: Tensor) -> Tensor:
        """Return <tall[rows[j]], vectors[columns[j]]> for each entry j."""
        return torch.sparse.sampled_addmm(self.pattern, self.tall, vectors.T, beta=0).values()

    def combine(self, values: Tensor) -> Tensor:
        """Return, for each column, the sum over its entries j of values[j] * tall[rows[j]]."""
        sums = torch.nn.functional.embedding_bag(
            self.bag_rows,
            self.tall,
            self.offsets,
            mode="sum",
            per_sample_weights=values.index_select(0, self.order),
        )
        return sums.view(-1, self.width, self.tall.shape[1]).sum(0)

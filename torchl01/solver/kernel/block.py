"""The kernel values among the rows of one working set."""

from functools import cached_property

import torch
from torch import Tensor

from torchl01.linalg.bordered import positions
from torchl01.linalg.factor import leading_eigenpairs
from torchl01.linalg.products import project
from torchl01.linalg.spectrum import Spectrum
from torchl01.solver.margins import Constraints
from torchl01.solver.settings import KernelSettings


class Block:
    """One square matrix for each kernel, and their mixture."""

    def __init__(self, rows: Tensor, parts: list[Tensor], settings: KernelSettings) -> None:
        self.settings = settings
        self.rows, self.parts, self.dtype = rows, parts, parts[0].dtype
        self.mixed = parts[0]
        self._mixture: Tensor | None = None
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def mix(self, mixture: Tensor) -> "Block":
        """Make `mixed` the sum of the matrices with these weights, and return the block."""
        if len(self.parts) > 1 and mixture is not self._mixture:
            self._mixture, self.mixed = mixture, torch.zeros_like(self.parts[0])
            for name in "spectrum", "components":
                self.__dict__.pop(name, None)
            for share, part in zip(mixture.tolist(), self.parts, strict=True):
                if share:
                    self.mixed.add_(part, alpha=share)
        return self

    def covers(self, rows: Tensor) -> bool:
        """Whether all these rows are in the block."""
        return len(self.rows) > 0 and bool(positions(self.rows, rows)[1].all())

    def scores(self, model: Tensor, matrix: Tensor | None = None) -> Tensor:
        """The (rows, width) scores without the intercept, under the mixture or one of `parts`."""
        matrix = self.mixed if matrix is None else matrix
        coefficients = model[:, self.rows].to(self.dtype)
        # A scan, the norm and the next step all ask for the same model in turn.
        if (
            self._last is None
            or self._last[0] is not matrix
            or not self._last[1].equal(coefficients)
        ):
            self._last = (matrix, coefficients, project(matrix, coefficients).double())
        return self._last[2]

    @cached_property
    def spectrum(self) -> Spectrum:
        """Nyström eigenfunctions, each as its coefficients followed by its values on the rows."""
        step = max(1, len(self.rows) // self.settings.landmarks)
        strip = self.mixed[::step]
        among = strip[:, ::step]
        among = among - among.mean(0) - among.mean(1, keepdim=True) + among.mean()
        values, vectors = leading_eigenpairs(
            lambda v: v @ among, len(among), self.settings.spectrum_rank, among
        )
        clear = values > 1e-5 * values.max()
        values, vectors = values[clear], vectors[clear]
        vectors = (vectors - vectors.mean(1, keepdim=True)) / values.sqrt()[:, None]
        coefficients = vectors.new_zeros(len(vectors), len(self.rows))
        coefficients[:, ::step] = vectors
        images = vectors @ strip
        tail = 0.3 * float(values.min()) / len(among) if len(values) else 0.0
        return Spectrum(
            values=values / len(among),
            vectors=torch.cat([coefficients, images], 1),
            duals=torch.cat([torch.zeros_like(images), coefficients], 1),
            tail=tail,
        )

    @cached_property
    def components(self) -> Tensor | None:
        """Each φ(x) along the leading Nyström axes, or None unless the rest is nearly diagonal.

        It is for a Gaussian of many columns, where deflation then saves most of the finish.
        """
        step = max(1, len(self.rows) // (2 * self.settings.landmarks))
        strip = self.mixed[::step]
        among = strip[:, ::step].contiguous()
        rank = min(self.settings.deflation_rank, len(among))
        values, vectors = leading_eigenpairs(lambda v: v @ among, len(among), rank, among)
        if not values.min() > 1e-6 * values.max():
            return None
        values, order = values.sort(descending=True)
        leading = (vectors[order] / values.sqrt()[:, None] @ strip).T
        rest = self.mixed.diagonal() - leading.square().sum(1)
        nearly_diagonal = step * values[-1] < self.settings.max_condition * rest.median()
        return leading if nearly_diagonal else None

    def principal(self, rows: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        """These rows' leading components, and the squared norm of what is left of each."""
        assert self.components is not None
        places = torch.searchsorted(self.rows, rows)
        leading = self.components[places, :rank].double()
        return leading, (self.mixed.diagonal()[places] - leading.square().sum(1)).clamp_min(0)


class KernelOperator:
    """The matrix of a working set, for models whose coefficients lie within one block."""

    def __init__(self, block: Block, constraints: Constraints, size: int) -> None:
        self.block, self.constraints, self.size = block, constraints, size
        self.places = torch.searchsorted(block.rows, constraints.rows)

    def subset(self, index: Tensor) -> "KernelOperator":
        return KernelOperator(self.block, self.constraints.subset(index), self.size)

    def margins(self, model: Tensor) -> Tensor:
        return self.constraints.margins(self.block.scores(model)[self.places] + model[:, -1])

    def margins_by_kernel(self, model: Tensor) -> Tensor:
        """(kernels, constraints): the margins under each kernel alone, less intercepts."""
        scores = [self.block.scores(model, part)[self.places] for part in self.block.parts]
        return torch.stack([self.constraints.margins(each) for each in scores])

    def adjoint(self, multipliers: Tensor) -> Tensor:
        coefficients = self.constraints.spread(multipliers).T
        model = multipliers.new_zeros(len(coefficients), self.size + 1)
        model[:, self.constraints.rows] = coefficients
        model[:, -1] = coefficients.sum(1)
        return model

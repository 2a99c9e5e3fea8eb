"""Several mixtures of the same warped columns, averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.structures.records.mixtures import FactorMixture, GaussianMixture, choices
from tensorcomp.structures.records.warp import Warp
from tensorcomp.support.packing import Saved

Mixture = GaussianMixture | FactorMixture


@dataclass(frozen=True)
class RowModel(Saved, tag="row_model"):
    """Rows are (count, columns), with NaN in their gaps and a category as one indicator column for each level."""

    warp: Warp
    mixtures: tuple[Mixture, ...]
    shares: Tensor  # (mixtures, columns)

    @classmethod
    def average(cls, warp: Warp, mixtures: Sequence[Mixture]) -> Self:
        """With equal shares."""
        return cls(warp, tuple(mixtures), warp.means.new_full((len(mixtures), len(warp.means)), 1 / len(mixtures)))

    @classmethod
    def blend(cls, models: Sequence[Self], shares: Tensor) -> Self:
        """Of models with one warp. `shares` (models, columns) need not add up to 1."""
        weights = torch.cat([model.shares * own for model, own in zip(models, shares + 1e-9, strict=True)])
        return cls(models[0].warp, tuple(each for model in models for each in model.mixtures), weights / weights.sum(0))

    def affine(self, gains: Tensor | float, shifts: Tensor | float) -> Self:
        """For the same table in other units."""
        return replace(self, warp=self.warp.affine(gains, shifts))

    def filled(self, rows: Tensor) -> Tensor:
        """With each gap's conditional mean."""
        gappy = rows.isnan().any(1).nonzero()[:, 0]
        scores = self.warp.scores(rows[gappy])
        expected = torch.zeros_like(scores)
        for mixture, shares in zip(self.mixtures, self.shares, strict=True):
            expected.addcmul_(mixture.expectations(scores, self.warp), shares)
        return torch.where(rows.isnan(), rows.index_copy(0, gappy, self.warp.values(expected).to(rows)), rows)

    def drawn(self, rows: Tensor, categories: Sequence[Tensor], generator: torch.Generator) -> Tensor:
        """One imputation, with parameters that are drawn too. `categories` has the indicator columns of each.

        The categories are drawn in turn from their conditional probabilities, and then the numbers together.
        """
        mixture = self.mixtures[int(choices(self.shares.mean(1)[None], generator))].perturbed(generator)
        model, rows = self.average(self.warp, [mixture]), rows.clone()
        for columns in categories:
            gappy = rows[:, columns[0]].isnan().nonzero()
            chances = model.filled(rows[gappy[:, 0]])[:, columns].clamp_(1e-6, 1)
            if len(columns) == 1:  # a boolean
                chances = torch.cat([chances, 1 - chances], 1)
            chosen = choices(chances, generator)[:, None] == torch.arange(len(columns), device=rows.device)
            rows[gappy, columns] = chosen.to(rows)
        scores = mixture.sampled(self.warp.scores(rows), generator)
        columns = torch.arange(rows.shape[1], device=rows.device)
        values = self.warp.values(self.warp.expectation(columns, scores, torch.zeros_like(scores[:1])))
        return torch.where(rows.isnan(), values.to(rows), rows)

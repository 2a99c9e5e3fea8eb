"""The gaps of a table's rows under a mixture of Gaussians: their distribution, and the sums that EM needs.

They are integrated out through the gaps' block of each precision matrix, which is small. The CPU has a loop for that.
Elsewhere each row's block is padded to one size, so that all are inverted in one launch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorcomp.kernels.backends import find_compiled_loops
from tensorcomp.kernels.designs import ConditionedGaps, GappedRows, Gaussians, Systems, weigh_components
from tensorcomp.kernels.rows import compute_jitter, invert_rows, unpack_symmetric

# The numbers in a batch's largest array.
BATCH_NUMBERS = 2**25


class PaddedGaps(NamedTuple):
    """The distribution of the gaps of a batch of rows, each with as many places as the row with the most."""

    rows: slice
    columns: Tensor  # (rows, places), as in `GappedRows.padded_columns`
    responsibilities: Tensor  # (rows, components)
    deviations: Tensor  # (components, rows, width + places): from the means, and zero in the gaps
    shifts: Tensor  # (components, rows, places)
    covariances: Tensor  # (components, rows, places, places)


def condition_gaps(rows: GappedRows, mixture: Gaussians) -> ConditionedGaps:
    """Return the responsibilities for each row, and each component's conditional shifts and variances of the gaps."""
    if loops := find_compiled_loops(rows.known):
        return loops.condition_gaps(rows, mixture, compute_jitter(rows.known), with_variances=True)
    if len(rows.known) == 0:
        return ConditionedGaps(*rows.known.new_empty((3, 0, len(mixture.means))))
    parts = [
        (
            each.responsibilities,
            each.shifts.permute(1, 2, 0),
            each.covariances.diagonal(dim1=2, dim2=3).permute(1, 2, 0),
        )
        for each in iterate_padded_gaps(rows, mixture)
    ]
    responsibilities, shifts, variances = map(torch.cat, zip(*parts, strict=True))
    places = torch.arange(len(rows.owners), device=rows.owners.device) - rows.starts[rows.owners]
    return ConditionedGaps(responsibilities, shifts[rows.owners, places], variances[rows.owners, places])


def sum_completed_moments(rows: GappedRows, mixture: Gaussians) -> Tensor:
    """Return each component's sum over the rows of responsibility * E[z z^T], as (components, width + 1, width + 1).

    z is the row less the component's mean, followed by a one.
    """
    if loops := find_compiled_loops(rows.known):
        return loops.sum_completed_moments(rows, mixture, compute_jitter(rows.known))
    components, width = mixture.means.shape
    total = rows.known.new_zeros((components, width + 1, width + 1))
    for _, columns, responsibilities, deviations, shifts, covariances in iterate_padded_gaps(rows, mixture):
        weights = responsibilities.T[..., None]
        completed = pad(deviations.scatter_(2, columns.expand_as(shifts), shifts)[..., :width], (0, 1), value=1)
        total.baddbmm_((completed * weights).mT, completed)
        # A product with indicators adds the covariances in a fixed order, where a scatter would not.
        indicators = torch.eye(width + columns.shape[1], width, dtype=total.dtype, device=total.device)[columns]
        total[:, :width, :width] += indicators.flatten(0, 1).T @ (
            (covariances * weights[..., None]) @ indicators
        ).flatten(1, 2)
    return total


def iterate_padded_gaps(rows: GappedRows, mixture: Gaussians) -> Iterator[PaddedGaps]:
    """Yield the distribution of the gaps, a batch of rows at a time. A spare place is a standard normal."""
    (components, width), places = mixture.means.shape, rows.padded_columns.shape[1]
    precisions = pad(mixture.precisions, (0, places, 0, places))
    precisions.diagonal(dim1=1, dim2=2)[:, width:] = 1
    step = max(BATCH_NUMBERS // (components * width * places), 1)
    for first in range(0, len(rows.known), step):
        part = slice(first, first + step)
        columns = rows.padded_columns[part]
        deviations = pad((rows.known[part] - mixture.means[:, None]).masked_fill_(rows.is_gap[part], 0), (0, places))
        pulls = deviations @ precisions
        targets = pulls.gather(2, columns.expand(components, -1, -1)).neg_()
        systems = Systems(precisions[:, columns[..., None], columns[:, None]].flatten(0, 1), targets.flatten(0, 1))
        shifts, inverses, pivots = invert_rows(systems, torch.zeros_like(systems.moments))
        shifts = shifts.view_as(targets)
        costs = (pulls * deviations).sum(2) + pivots.log_().view_as(targets).addcmul_(shifts, targets, value=-1).sum(2)
        covariances = unpack_symmetric(inverses).view(*targets.shape, places)
        yield PaddedGaps(part, columns, weigh_components(mixture.priors, costs.T), deviations, shifts, covariances)

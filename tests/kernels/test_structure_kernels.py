"""The passes for mixtures, patches and lags, on each back end, against plain NumPy."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from tensorcomp import kernels


@pytest.mark.parametrize("seed", range(3))
def test_gaps_are_conditioned_as_the_dense_formulas_say(device, seed):
    random = np.random.default_rng(seed)
    width, components = 2 + 3 * seed, 1 + 5 * seed
    means, roots = random.normal(size=(components, width)), random.normal(size=(components, width, 3 * width))
    covariances = roots @ roots.swapaxes(1, 2) / width
    table = np.where(random.random((25, width)) < 0.35, np.nan, random.normal(size=(25, width)))
    table[0], table[1] = np.nan, 1
    weights, shifts = np.ones((25, components)), np.zeros((25, components, width + 1))
    unknown = np.zeros((25, components, width + 1, width + 1))
    for row, component in np.ndindex(weights.shape):
        gap, whole = np.isnan(table[row]), covariances[component]
        deviation = (table[row] - means[component])[~gap]
        if not gap.all():
            weights[row, component] = multivariate_normal(cov=whole[~gap][:, ~gap]).pdf(deviation)
        gain = whole[:, ~gap] @ np.linalg.inv(whole[~gap][:, ~gap])
        shifts[row, component] = [*gain @ deviation, 1]
        unknown[row, component, :-1, :-1] = whole - gain @ whole[~gap]
    weights /= weights.sum(1, keepdims=True)
    parts = means, np.linalg.inv(covariances), -np.linalg.slogdet(covariances)[1] / 2
    mixture = kernels.Gaussians(*(torch.tensor(each, device=device) for each in parts))
    rows = kernels.GappedRows.find(torch.tensor(table, device=device))
    found, (owners, columns) = kernels.condition_gaps(rows, mixture), np.nonzero(np.isnan(table))
    np.testing.assert_allclose(found.responsibilities.cpu(), weights, atol=1e-4)
    np.testing.assert_allclose(found.shifts.cpu(), shifts[owners, :, columns], atol=1e-8)
    np.testing.assert_allclose(found.variances.cpu(), unknown[owners, :, columns, columns], atol=1e-8)
    moments = np.einsum("rc,rcij->cij", weights, shifts[..., None] * shifts[:, :, None] + unknown)
    np.testing.assert_allclose(kernels.sum_completed_moments(rows, mixture).cpu(), moments, atol=5e-3)


@pytest.mark.parametrize(("side", "reach", "members"), [(3, 2, 5), (8, 4, 24), (7, 30, 10)])
def test_patches_are_found_compared_and_added_as_by_brute_force(device, side, reach, members):
    random = np.random.default_rng(side)
    planes, penalties, (height, width) = random.normal(size=(2, 61, 23)), random.random((61, 23)), (61, 23)
    firsts = np.stack([np.sort(random.integers(0, height - side + 1, 12)), random.integers(0, width - side + 1, 12)])
    patches = np.lib.stride_tricks.sliding_window_view(planes, (side, side), (1, 2))

    def move(array):
        return torch.tensor(array, device=device)

    corners = kernels.find_similar_patches(move(planes[0]), move(penalties), move(firsts), side, reach, members)
    for (row, column), found in zip(firsts.T, corners.tolist(), strict=True):
        distances = np.square(patches[0] - patches[0, row, column]).sum((2, 3)) + penalties[: 1 - side, : 1 - side]
        distances[row, column] = -1
        top = max(min(row - reach, height - side - 2 * reach), 0)
        left = max(min(column - reach, width - side - 2 * reach), 0)
        window = distances[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
        rows, columns = np.unravel_index(window.argsort(None)[:members], window.shape)
        assert set(found) == set((top + rows) * width + left + columns)

    groups = kernels.PatchGroups(corners, move(np.full(12, members)), move(firsts[0]), side, reach)
    rows, columns = np.divmod(corners.cpu().numpy(), width)
    chosen, filters = patches[:, rows, columns], random.normal(size=(12, members, members))
    centred = chosen - chosen.mean(2, keepdims=True)
    grams = kernels.compute_patch_grams(move(planes), groups).tril().cpu()
    np.testing.assert_allclose(grams, np.tril(np.einsum("pgmxy,pgnxy->gmn", centred, centred)), atol=1e-9)
    totals, expected = move(np.zeros_like(planes)), np.zeros_like(planes)
    kernels.add_filtered_patches(totals, move(planes), groups, move(filters))
    for (group, member), row in np.ndenumerate(rows):
        mixed = np.einsum("n,pnxy->pxy", filters[group, member], chosen[:, group])
        expected[:, row : row + side, columns[group, member] : columns[group, member] + side] += mixed
    np.testing.assert_allclose(totals.cpu(), expected, atol=1e-9)


@pytest.mark.parametrize("length", [5, 2100])
def test_lagged_copies_are_subtracted_in_both_directions(device, length):
    random, lags = np.random.default_rng(0), (1, 4, -3, 9)
    target, source, coefficients = *random.normal(size=(2, 3, length)), random.normal(size=(3, 4))
    padded = np.pad(source, ((0, 0), (9, 9)))
    expected = target - sum(
        coefficients[:, [at]] * padded[:, 9 - lag : 9 - lag + length] for at, lag in enumerate(lags)
    )
    found = kernels.subtract_lagged(
        *(torch.tensor(each, device=device) for each in (target, source, coefficients)), lags
    )
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-12)

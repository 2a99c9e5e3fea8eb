"""Categories among the variables of a table or a tensor."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Axis, with_axes
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.kinds import Categorical, Real


@pytest.mark.parametrize("levels", [3, 6])
def test_a_category_in_the_last_mode_of_a_cube_is_filled_and_drawn(levels):
    rng = np.random.default_rng(0)
    groups = rng.integers(levels, size=(120, 1)).repeat(5, 1)
    numbers = 5 * rng.normal(size=(levels, 3))[groups] + rng.normal(0, 0.1, (120, 5, 3))
    truth = np.concatenate([numbers[..., :1], groups[..., None], numbers[..., 1:]], 2)
    hidden = rng.random(truth.shape) < 0.1
    cube = np.where(hidden, np.nan, truth)
    kinds = (Real(), Categorical(tuple(map(str, range(levels)))), Real(), Real())
    axes = (*make_counting_axes(cube.shape[:2]), Axis("variable", tuple("abcd"), "variable", kinds))
    model = tc.complete(with_axes(tc.Observations.from_dense(cube), axes))

    filled = model.fill(cube)
    assert (filled == truth)[..., 1][hidden[..., 1]].mean() > 0.8
    cells = torch.ones(cube.shape).nonzero().T
    assert torch.allclose(model.predict(cells).view(cube.shape), model.to_dense(), atol=1e-3)
    assert np.isin(model.draw(cube, 1)[0][..., 1], range(levels)).all()
    assert np.isin(model.fold_in(cube[:9]).fill(cube[:9])[..., 1], range(levels)).all()
    indices, actual, _ = get_parts(model).calibration.sample
    assert np.allclose(truth[tuple(indices.numpy())], actual, atol=1e-3)

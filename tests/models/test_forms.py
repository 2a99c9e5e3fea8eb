"""What every form promises, against its own dense tensor."""

import numpy as np
import pytest
import torch

import tensorcomp as tc
from outsider import DiagonalMeans, Toeplitz
from tensorcomp.models.forms import CP, Blend, Dense, Form, Mirrored, Patched, Tucker, UnfoldedSum, WithOffsets
from tensorcomp.models.forms.base import Repeated, WithMeanSlice
from tensorcomp.models.forms.detailed import Detailed, Lookup, Lookups
from tensorcomp.support.packing import pack, unpack

SHAPE = (5, 4, 3)


def build_forms():
    generator = torch.Generator().manual_seed(0)

    def random(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    cp = CP(random(2), tuple(random(size, 2) for size in SHAPE))
    tucker = Tucker(random(2, 3, 2), (random(5, 2), random(4, 3), random(3, 2)))
    outside = Toeplitz(random(8), 5)
    return {
        "cp": cp,
        "rank 0": CP.zero(SHAPE, random(1)),
        "tucker": tucker,
        "unfolded sum": UnfoldedSum(SHAPE, (0, 2), (random(5, 2), random(3, 1)), (random(12, 2), random(20, 1))),
        "dense": Dense(random(*SHAPE), SHAPE),
        "repeated": Repeated.wrap(cp).take_slices(1, torch.tensor([3, 0, 0, 2])),
        "blend": Blend((cp, tucker), (0.3, 0.7), cp),
        "offsets": WithOffsets(tucker, tuple(map(random, SHAPE))),
        "patched": Patched(cp, torch.tensor([1, 17, 59]), random(3)),
        "mirrored": Mirrored(Dense(random(4, 4, 3), (4, 4, 3)), (0, 1), torch.tensor([[2], [0], [1]]).int(), random(1)),
        "outside": outside,
        "outside in a blend": Blend((outside, CP.constant((5, 4), random(1))), (0.5, 0.5), outside),
        "mean slice": WithMeanSlice(outside, 1),
    }


FORMS = build_forms()
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def every_cell(form):
    return torch.tensor(np.indices(form.shape).reshape(len(form.shape), -1)).int()


def assert_holds(form, expected):
    assert form.shape == expected.shape
    torch.testing.assert_close(form.dense(), expected)
    torch.testing.assert_close(form.values(every_cell(form)), expected.flatten())


def test_every_form_of_the_package_is_tested():
    own = {kind for kind in Form.__subclasses__() if kind.__module__.startswith("tensorcomp.models")}
    assert own <= {Detailed, *map(type, FORMS.values())}


def test_detail_follows_slices_that_are_taken_or_scaled_and_gives_way_where_they_are_averaged():
    trend, stand_in = FORMS["cp"], FORMS["tucker"]
    lookup = Lookup((0, 1), (5, 4), torch.tensor([1, 6]), torch.tensor([10.0, 20.0, 0.5]).double())
    form = Detailed.wrap(trend, Lookups((lookup,)), stand_in, [torch.arange(size).int() for size in SHAPE])
    expected = trend.dense() + 0.5
    expected[0, 1] += 9.5
    expected[1, 2] += 19.5
    assert_holds(form, expected)
    assert_holds(form.take_slices(0, torch.tensor([1, 1, 0])), expected[[1, 1, 0]])
    assert_holds(form.scale_slices(2, torch.arange(3.0)), expected * torch.arange(3.0))
    assert_holds(form.append_mean_slice(0), torch.cat([expected, trend.dense().mean(0, keepdim=True) + 0.5]))
    assert_holds(form.mixed(0, lambda slices: slices[:1] - slices[1:2]), stand_in.dense().diff(dim=0)[:1].neg())


@every_form
def test_appended_slices_are_the_mix_of_the_others(form):
    dense = form.dense()
    longer = form.append_slices(0, lambda slices: (slices[:1] + slices[1:2]) / 2, None)
    assert_holds(longer, torch.cat([dense, dense[:2].mean(0, keepdim=True)]))


@every_form
def test_values_are_those_of_the_dense_tensor_in_any_order(form):
    cells = every_cell(form)[:, torch.randperm(form.dense().numel(), generator=torch.Generator().manual_seed(1))]
    for values in (form.values(cells), form.differentiable_values(cells)):
        torch.testing.assert_close(values, form.dense()[tuple(cells)])
    assert form.values(cells[:, :0]).shape == (0,)
    assert len(form.ranks) == len(form.shape)


@every_form
@pytest.mark.parametrize("mode", [0, 1])
def test_slices_are_taken_scaled_and_averaged_as_in_the_dense_tensor(form, mode):
    dense, size = form.dense().movedim(mode, 0), form.shape[mode]
    numbers, gains = torch.tensor([2, 2, 0, -1, 1, 3, 0, 1]), torch.linspace(-1, 2, size).double()
    averages = torch.linspace(0, 3, 2 * size).double().view(2, size).softmax(1)

    def average(slices):
        return torch.tensordot(averages, slices, 1)

    assert_holds(form.take_slices(mode, numbers), dense[numbers].movedim(0, mode))
    assert_holds(form.scale_slices(mode, gains), torch.tensordot(gains.diag(), dense, 1).movedim(0, mode))
    assert_holds(form.append_mean_slice(mode), torch.cat([dense, dense.mean(0)[None]]).movedim(0, mode))
    assert_holds(form.mixed(mode, average), average(dense).movedim(0, mode))


@every_form
def test_inner_products_are_those_of_the_dense_tensor(form):
    assert float(form.inner(form)) == pytest.approx(float(form.dense().square().sum()))


@every_form
def test_a_form_comes_back_from_its_layout(form):
    assert_holds(unpack(*pack(form)), form.dense())


def test_a_huge_form_from_outside_is_not_made_dense_where_slices_are_empty():
    size, rng = 200_000, np.random.default_rng(0)
    rows = rng.choice(size - 2, 3000, replace=False)
    columns = rows + rng.integers(0, 3, 3000)
    with pytest.warns(tc.DataWarning, match="no observation"):
        model = tc.complete(tc.Observations([rows, columns], rng.normal(size=3000), (size, size)), DiagonalMeans())
    assert sum(part.numel() for part in model.parameters()) < 10 * size
    assert model.predict([[size - 1, size - 1, rows[0]], [0, columns[0], columns[0]]]).isfinite().all()


def test_a_dense_tensor_that_memory_cannot_hold_is_refused_with_advice():
    with pytest.raises(ValueError, match="Give Toeplitz its own mixed"):
        Toeplitz(torch.zeros(2_000_000), 1_000_000).mixed(0, lambda slices: slices[:1])

"""The layer against finite differences, closed forms and planted tensors."""

import copy

import pytest
import torch

import tensorcomp as tc
from pretend_cuda import pretend_cuda
from tensorcomp.nn.ridge_cp import expand_factors


def make_batch(batch, sizes, rank=2, seen=0.6, noise=0.05, dtype=torch.float32, seed=0):
    generator = torch.Generator().manual_seed(seed)
    truth = expand_factors([torch.randn(batch, size, rank, generator=generator, dtype=dtype) for size in sizes])
    noisy = truth + noise * torch.randn(truth.shape, generator=generator, dtype=dtype)
    return truth, noisy.masked_fill(torch.rand(truth.shape, generator=generator) > seen, torch.nan)


def relative_errors(fits, truth):
    return (fits - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("sizes", "rank"), [((6, 5), 2), ((6, 5), 4), ((5, 4, 4), 2), ((3, 4, 3, 3), 2)])
def test_gradients_equal_finite_differences(sizes, rank, dtype):
    x = make_batch(2, sizes, seen=0.75, noise=0.2, dtype=dtype)[1].requires_grad_()
    torch.manual_seed(0)
    weights = (torch.rand(x.shape, dtype=torch.float64) + 0.5).requires_grad_()
    layer, probe = tc.nn.Completion(rank, len(sizes), tol=1e-11).double(), torch.randn_like(x)
    inputs = x, weights, layer.log_strength
    gradients = torch.autograd.grad((layer(x, weights) * probe).real.sum(), inputs)
    assert not gradients[0][x.isnan()].any()
    assert not gradients[1][x.isnan()].any()
    for tensor, gradient in zip(inputs, gradients, strict=True):
        step, ends = 1e-5 * torch.randn_like(tensor), []
        with torch.no_grad():
            for move in (step, -2 * step):
                tensor += move
                ends.append((layer(x, weights) * probe).real.sum())
            tensor += step
        torch.testing.assert_close((gradient.conj() * step).real.sum(), (ends[0] - ends[1]) / 2, rtol=1e-4, atol=0)


def test_a_full_matrix_has_its_singular_values_shrunk_by_the_strength():
    x = torch.randn(7, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    shrunk = (values - 1.5 * x.square().mean().sqrt()).clamp(min=0)
    fit = tc.nn.Completion(rank=12, order=2, strength=1.5, tol=1e-10).double()(x)
    torch.testing.assert_close(fit, left * shrunk @ right, rtol=0, atol=1e-5)


def test_nearly_every_cube_of_a_batch_is_recovered():
    truth, x = make_batch(200, (10, 10, 10), seen=0.4)
    errors = relative_errors(tc.nn.Completion(2, 3)(x), truth)
    assert errors.median() < 0.025
    assert (errors > 0.1).sum() <= 2


def test_complex_exponentials_are_recovered():
    torch.manual_seed(0)
    truth = expand_factors(list(torch.exp(6.28j * torch.rand(3, 1, 1, 3) * torch.arange(16.0)[:, None])))
    x = truth.masked_fill(torch.rand(truth.shape) > 0.25, torch.nan)
    assert relative_errors(tc.nn.Completion(3, 3)(x), truth) < 0.02


def test_each_tensor_is_fitted_alone_and_an_empty_one_gives_zeros():
    x = make_batch(6, (6, 5, 4))[1]
    x[1], x[2] = torch.nan, 0.0
    x.requires_grad_()
    layer, state = tc.nn.Completion(2, 3), torch.get_rng_state()
    fits = layer(x.view(2, 3, 6, 5, 4)).flatten(0, 1)
    fits.square().sum().backward()
    assert not fits[1:3].any()
    assert x.grad.isfinite().all()
    assert layer.log_strength.grad.isfinite()
    assert torch.equal(fits, layer(x))
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(fits[4], layer(x[4]), atol=1e-4, rtol=0)


def test_a_weight_of_zero_is_a_gap_and_units_do_not_matter():
    x, layer = make_batch(3, (7, 6))[1], tc.nn.Completion(2, 2)
    spoiled = x.nan_to_num(1e30)
    torch.testing.assert_close(layer(spoiled, ~x.isnan()), layer(x), atol=1e-4, rtol=0)
    for unit in (1e-25, 1e25):
        torch.testing.assert_close(layer(unit * x) / unit, layer(x), atol=1e-3, rtol=0)


def test_the_saved_tensors_do_not_grow_with_the_iterations():
    def count_saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda each: sizes.append(each.numel()), lambda _: None):
            tc.nn.Completion(2, 3, tol=tol)(make_batch(2, (5, 5, 5), dtype=torch.float64)[1].requires_grad_())
        return sum(sizes)

    assert count_saved(1e-1) == count_saved(1e-12) > 0


def test_autocast_half_precision_inference_and_copies():
    x, layer = make_batch(2, (6, 5, 4))[1], tc.nn.Completion(2, 3)
    plain = layer(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(x), plain)
    with torch.inference_mode():
        assert torch.equal(copy.deepcopy(layer)(x), plain)
    half = layer(x.bfloat16())
    assert half.dtype == torch.bfloat16
    torch.testing.assert_close(half.float(), plain, atol=0.1, rtol=0.05)
    assert layer(x[:0]).shape == (0, 6, 5, 4)


def test_it_stays_on_the_device():
    x = make_batch(2, (6, 5, 4))[1]
    with pretend_cuda(), torch.no_grad():
        fits = tc.nn.Completion(2, 3)(x.to("cuda"))
        assert fits.is_cuda
        fits = fits.cpu()
    torch.testing.assert_close(fits, tc.nn.Completion(2, 3)(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("x", "weights", "error", "words"),
    [
        (torch.ones(3), None, ValueError, "at least order=2"),
        ([[1.0]], None, TypeError, "torch tensor"),
        (torch.eye(2).to_sparse(), None, TypeError, "dense"),
        (torch.tensor([[1.0, torch.inf]]), None, ValueError, r"\(0, 1\) has inf"),
        (torch.ones(2, 2), -torch.ones(2), ValueError, "not negative"),
        (torch.ones(2, 2), torch.ones(3), ValueError, "broadcast"),
    ],
)
def test_bad_input_is_refused(x, weights, error, words):
    with pytest.raises(error, match=words):
        tc.nn.Completion(1, 2)(x, weights)

"""One of each thing that can be added from outside, as someone else would write it: with public names only."""

from dataclasses import dataclass

import torch

from tensorcomp import extend


@dataclass(frozen=True)
class Laplace(extend.Regularizer):
    """theta * (1 - exp(-s / theta))."""

    theta: float = 2.0

    def pointwise(self, singular_values):
        return self.theta * (1 - torch.exp(-singular_values / self.theta))

    def derivative(self, singular_values):
        return torch.exp(-singular_values / self.theta)


class PseudoHuber(extend.Loss):
    """It is no dataclass, on purpose."""

    def __init__(self, delta=0.3):
        self.delta = delta

    def pointwise(self, predicted, values):
        return self.delta**2 * ((1 + ((predicted - values) / self.delta) ** 2).sqrt() - 1)

    def derivative(self, predicted, values):
        return (predicted - values) / (1 + ((predicted - values) / self.delta) ** 2).sqrt()


@dataclass(kw_only=True, eq=False)
class HardImpute(extend.Solver):
    """Fills the gaps of a matrix from the last iterate, and truncates the SVD."""

    rank: int = 2

    def start(self, problem):
        return self._truncated(problem, problem.data.values.new_zeros(problem.data.shape))

    def step(self, problem, state):
        return self._truncated(problem, state.form.dense().clone())

    def _truncated(self, problem, matrix):
        matrix[tuple(problem.data.indices)] = problem.data.values
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        form = extend.CP(values[: self.rank], (left[:, : self.rank], right[: self.rank].T))
        return extend.State(form, form.values(problem.data.indices))


@dataclass(frozen=True)
class Toeplitz(extend.Form, tag="outsider.toeplitz"):
    """A matrix that is constant along each diagonal."""

    diagonals: torch.Tensor
    rows: int

    @property
    def shape(self):
        return self.rows, len(self.diagonals) - self.rows + 1

    def values(self, indices):
        return self.diagonals[indices[1] - indices[0] + self.rows - 1]


@dataclass(frozen=True)
class DiagonalMeans(extend.Method):
    """Each diagonal's mean, shrunk as if it had `prior` more entries of zero."""

    prior: float = 0.01

    def applies(self, data):
        return data.order == 2

    def fit(self, data, context):
        diagonals = data.indices[1] - data.indices[0] + data.shape[0] - 1
        zeros = data.values.new_zeros(sum(data.shape) - 1)
        counts = zeros.index_add(0, diagonals, torch.ones_like(data.values))
        form = Toeplitz(zeros.index_add(0, diagonals, data.values) / (counts + self.prior), data.shape[0])
        context.record(data, form)
        return extend.Fit(form)


class RingSmoothing(extend.Method):
    """Fits each fibre around the ring by its first few harmonics."""

    def fit(self, data, context):
        (mode,) = context.structure.ordered_modes
        size = len(data.axes[mode])
        angles = 2 * torch.pi * torch.arange(size)[:, None] * torch.arange(5) / size
        basis = torch.cat([angles.cos(), angles[:, 1:].sin()], 1).to(data.values)
        design, rows = basis[data.indices[mode]], data.indices[1 - mode]
        grams = design.new_zeros(data.shape[1 - mode], 9, 9).index_add(0, rows, design[:, None] * design[..., None])
        moments = design.new_zeros(len(grams), 9).index_add(0, rows, design * data.values[:, None])
        amounts = torch.linalg.solve(grams + 1e-3 * torch.eye(9, device=grams.device), moments)
        return extend.Fit(extend.CP(amounts.new_ones(9), (amounts, basis) if mode else (basis, amounts)))


@dataclass(frozen=True)
class Ring(extend.Structure, tag="outsider.ring"):
    """A matrix with a mode that closes on itself, such as the directions of the compass."""

    mode: int = 1

    @property
    def ordered_modes(self):
        return (self.mode,)

    def check(self, data):
        if data.order != 2:
            raise ValueError("a ring is a matrix")

    def build_methods(self):
        return [RingSmoothing()]


@dataclass(frozen=True)
class Share(extend.Kind, tag="outsider.share"):
    """A number between 0 and 1, which is fitted as its log-odds."""

    def check(self, values, name):
        if values.min() < 0 or values.max() > 1:
            raise ValueError(f"{name} is no share")

    def encode(self, values):
        return values.logit(1e-6)

    def decode(self, encoded):
        return encoded.sigmoid()


class Poisson(extend.Loss):
    """The negative log-likelihood of counts whose log-mean is the prediction."""

    link = extend.LogLink()
    smoothness = 15.0  # no mean is more than this many times the overall one

    def pointwise(self, predicted, values):
        return predicted.exp() - values * predicted - values + torch.xlogy(values, values)

    def derivative(self, predicted, values):
        return predicted.exp() - values

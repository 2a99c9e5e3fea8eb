"""GCG for multitask regression: section 6.2 of Cheng et al. 2016."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.linalg.factorisations import conjugate_gradient
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, weigh
from tensorcomp.solvers.gcg import GCG
from tensorcomp.solvers.shared.atoms import ascend, distinct

ORACLE_STARTS = 16
ORACLE_ROUNDS = 10
FEATURE_STEPS = 15


@dataclass(kw_only=True, eq=False)
class MultitaskGCG(GCG):
    """The atoms make a weight tensor (features, tasks...). Entries are indexed by (sample, task...), one a sample."""

    features: Tensor = field(repr=False)  # (samples, features), standardised

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("strength", "max_rank", "max_iter", "tol")}

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        tasks = data.shape[1:]
        return math.sqrt(data.count / math.prod(tasks)) * sum(map(math.sqrt, (self.features.shape[1], *tasks)))

    def _shrinkage(self, problem: Problem) -> float:
        return problem.shrinkage / len(self.features)

    def _sizes(self, problem: Problem) -> tuple[int, ...]:
        return self.features.shape[1], *problem.data.shape[1:]

    def _expanded(self, atoms: CP) -> CP:
        return atoms.with_factor(0, self.features @ atoms.factors[0], atoms.weights)

    def _oracle(self, problem: Problem, descent: Observations, atoms: CP) -> CP:
        def contract(factors: Sequence[Tensor], mode: int) -> Tensor:
            pull = kernels.mttkrp(descent, [self.features @ factors[0], *factors[1:]], mode)
            return pull if mode else self.features.T @ pull

        starts = [gaussian(size, ORACLE_STARTS, self.features, problem.generator) for size in self._sizes(problem)]
        for start in starts:
            start[:, 0] = 1  # what all the tasks share
        return distinct(ascend(contract, starts, ORACLE_ROUNDS))

    def _fit_factor(self, problem: Problem, data: Observations, atoms: CP, mode: int, ridge: Tensor) -> Tensor:
        if mode:
            return super()._fit_factor(problem, data, atoms, mode, ridge)
        features = self.features[data.indices[0]]
        tasks = torch.stack([factor[index] for factor, index in zip(atoms.factors[1:], data.indices[1:], strict=True)])
        tasks, start = tasks.prod(0), atoms.factors[0] * atoms.weights

        def project(coefficients: Tensor) -> Tensor:
            return features.T @ (tasks * weigh(coefficients, data)[:, None])

        def curvature(factor: Tensor) -> Tensor:
            return project((features @ factor * tasks).sum(1)) + factor @ ridge

        diagonal = features.square().T @ tasks.square() + ridge.diagonal()
        descent = project(data.values) - curvature(start)
        return start + conjugate_gradient(curvature, descent, lambda block: block / diagonal, FEATURE_STEPS)

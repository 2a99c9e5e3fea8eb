"""Tensors of known rank, and the solvers that every shared test runs on."""

from typing import NamedTuple

import numpy as np
import tensorly
import torch

import tensorcomp as tc
from tensorcomp.engine.loop import Loop, StoppingRule
from tensorcomp.engine.monitor import Monitor

SOLVERS = [tc.NORT, tc.CoreNORT, tc.ADMM, tc.FaNCL, tc.GHOI, tc.GCG, tc.SymmetricGD, tc.VariationalCP]

# For tests of the command line that are not about the race.
QUICK = "solver.effort=0.3"


class Planted(NamedTuple):
    truth: np.ndarray
    seen: np.ndarray
    array: np.ndarray  # noisy, with NaN where unseen

    @property
    def data(self):
        return tc.Observations.from_dense(self.array)

    def error(self, model):
        """On the unseen entries, relative to the size of the truth."""
        return rms((model.to_dense().cpu().numpy() - self.truth)[~self.seen]) / self.truth.std()


def planted(shape=(14, 12, 10), rank=2, seen=0.5, noise=0.01, seed=0):
    """A CP tensor of size 1 with orthonormal factors."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.standard_normal((max(size, rank), rank)))[0][:size] for size in shape]
    truth = tensorly.cp_to_tensor((np.linspace(1, 0.5, rank), factors))
    truth /= rms(truth)
    mask = rng.random(shape) < seen
    return Planted(truth, mask, np.where(mask, truth + noise * rng.standard_normal(shape), np.nan))


def suited(solver, rank=2, seen=0.5, noise=0.01):
    """A planted tensor of the kind that the solver takes."""
    if solver is not tc.SymmetricGD:
        return planted((44, 38) if solver is tc.FaNCL else (14, 12, 10), rank, seen, noise)
    rng, shape = np.random.default_rng(0), (20, 20, 20)
    truth = np.einsum(
        "r,ir,jr,kr->ijk", np.linspace(1, 0.5, rank), *[np.linalg.qr(rng.standard_normal((20, rank)))[0]] * 3
    )
    truth /= rms(truth)
    ascending = tuple(np.sort(np.indices(shape), 0))
    mask, noisy = (rng.random(shape) < seen)[ascending], (truth + noise * rng.standard_normal(shape))[ascending]
    return Planted(truth, mask, np.where(mask, noisy, np.nan))


def ring_triples():
    """Six groups of ten entities in a ring. Each relation links most of a group to most of the one so far ahead."""
    rng, steps = np.random.default_rng(0), {"next": 1, "second": 2, "opposite": 3}
    return [
        (f"{group}-{head}", relation, f"{(group + step) % 6}-{tail}")
        for relation, step in steps.items()
        for group, head, tail in np.ndindex(6, 10, 10)
        if rng.random() < 0.97
    ]


def iterates(solver, problem, count):
    """The dense tensor after each of so many iterations."""
    seen = []
    loop = Loop(solver, problem, None, Monitor(count, progress=lambda _: seen.append(loop.iterate.state.form.dense())))
    loop.run(StoppingRule("fit", tol=-1))
    return seen


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values, dtype=float)))))


def generator(seed=0):
    return torch.Generator("cpu").manual_seed(seed)


def family_graph(people=300, seed=0):
    """Everyone has one parent, and so one grandparent."""
    parent = np.random.default_rng(seed).permutation(people)
    parents, grandparents = (
        [(p, name, of[p]) for p in range(people)] for name, of in (("parent", parent), ("grandparent", parent[parent]))
    )
    return tc.kg.Graph.from_triples(parents + grandparents[120:], grandparents[:60], grandparents[60:120])

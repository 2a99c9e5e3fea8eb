"""A graph as a tensor of labels, for the solvers that complete tensors.

False triples are drawn by frequency, so the tensor learns only how a triple's odds differ from what frequency predicts.
That is noise-contrastive estimation: a link's score is the tensor's log-odds plus the logarithms of the frequencies.
"""

import torch
from torch import Tensor

from tensorcomp.kg.graph import Graph, among, shape_of
from tensorcomp.observations import Observations

# Draws that hit a known triple are repeated, at most this often: a nearly complete graph has few false triples.
ROUNDS = 20


def labelled(graph: Graph, ratio: int, generator: torch.Generator) -> tuple[Observations, Observations | None]:
    """The training and validation triples as ones, each with about `ratio` zeros. The test triples are not read."""
    train, valid = graph.train.unique(dim=0), graph.valid.unique(dim=0)
    known, parts = torch.cat([train, valid]), []
    for true in (train, valid) if len(valid) else (train,):
        false = corrupted(true.repeat(ratio, 1), known, frequencies(graph), generator)
        known, values = torch.cat([known, false]), torch.arange(len(true) + len(false), device="cpu") < len(true)
        parts.append(Observations(torch.cat([true, false]).T, values, shape_of(graph)))
    return parts[0], parts[1] if len(valid) else None


def frequencies(graph: Graph) -> tuple[Tensor, ...]:
    """How often each head, relation, tail and time is in a training triple, with one more count for each."""
    sizes = shape_of(graph)
    return tuple(torch.bincount(each, minlength=size) + 1.0 for each, size in zip(graph.train.T, sizes, strict=True))


def corrupted(triples: Tensor, known: Tensor, counts: tuple[Tensor, ...], generator: torch.Generator) -> Tensor:
    """Distinct triples that are not `known`: each of `triples` with one column drawn by `counts`."""
    found = triples[:0]
    for _ in range(ROUNDS):
        columns = torch.randint(len(counts), (len(triples), 1), generator=generator, device="cpu")
        draws = torch.stack([torch.multinomial(each, len(triples), True, generator=generator) for each in counts], 1)
        drawn = triples.scatter(1, columns, draws.gather(1, columns))
        distinct, groups = drawn.unique(dim=0, return_inverse=True)
        rows = torch.arange(len(drawn), device="cpu")
        firsts = rows.new_zeros(len(distinct)).scatter_reduce_(0, groups, rows, "amin", include_self=False)
        fresh = (firsts[groups] == rows) & ~among(drawn, torch.cat([known, found]))
        found, triples = torch.cat([found, drawn[fresh]]), triples[~fresh]
        if len(triples) == 0:
            break
    return found

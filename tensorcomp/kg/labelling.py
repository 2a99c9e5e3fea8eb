"""A graph as a tensor of labels, for the solvers of `complete`: its facts are ones, and drawn triples are zeros."""

import torch
from torch import Tensor

from tensorcomp.kg.graph import Graph, get_tensor_shape, mark_known
from tensorcomp.observations import Observations

# Draws that hit a known triple are repeated, at most this often: a nearly complete graph has few false triples.
MOST_DRAWS = 20


def draw_labelled_entries(
    graph: Graph, ratio: int, generator: torch.Generator
) -> tuple[Observations, Observations | None]:
    """Return the training and the validation triples as ones in a tensor, each with about `ratio` zeros.

    False triples are drawn by frequency, so the tensor learns only how a triple's odds differ from what frequency
    predicts. That is noise-contrastive estimation: a link's score is the tensor's log-odds plus the logarithms of the
    frequencies.

    The training zeros are drawn blind to the validation facts, as they must be to the test facts. On a dense graph they
    cover most cells, so sparing those facts would mark them out. One that is drawn is left out of the held-out entries.
    """
    counts = count_frequencies(graph)

    def label(true: Tensor, false: Tensor) -> Observations:
        values = torch.arange(len(true) + len(false), device="cpu") < len(true)
        return Observations(torch.cat([true, false]).T, values, get_tensor_shape(graph))

    true = graph.train.unique(dim=0)
    false = _corrupt_triples(true.repeat(ratio, 1), true, counts, generator)
    train, fitted = label(true, false), torch.cat([true, false])
    valid = graph.valid.unique(dim=0)
    if len(valid):
        valid = valid[~mark_known(valid, fitted)]
    if len(valid) == 0:
        return train, None
    return train, label(valid, _corrupt_triples(valid.repeat(ratio, 1), torch.cat([fitted, valid]), counts, generator))


def count_frequencies(graph: Graph) -> tuple[Tensor, ...]:
    """Count how often each head, relation, tail and time is in a training triple, and add one to each count."""
    sizes = get_tensor_shape(graph)
    return tuple(torch.bincount(each, minlength=size) + 1.0 for each, size in zip(graph.train.T, sizes, strict=True))


def _corrupt_triples(triples: Tensor, known: Tensor, counts: tuple[Tensor, ...], generator: torch.Generator) -> Tensor:
    """Return distinct triples that are not `known`: each of the `triples` with one column drawn anew by `counts`."""
    found = triples[:0]
    for _ in range(MOST_DRAWS):
        columns = torch.randint(len(counts), (len(triples), 1), generator=generator, device="cpu")
        draws = torch.stack([torch.multinomial(each, len(triples), True, generator=generator) for each in counts], 1)
        drawn = triples.scatter(1, columns, draws.gather(1, columns))
        distinct, groups = drawn.unique(dim=0, return_inverse=True)
        rows = torch.arange(len(drawn), device="cpu")
        firsts = rows.new_zeros(len(distinct)).scatter_reduce_(0, groups, rows, "amin", include_self=False)
        fresh = (firsts[groups] == rows) & ~mark_known(drawn, torch.cat([known, found]))
        found, triples = torch.cat([found, drawn[fresh]]), triples[~fresh]
        if len(triples) == 0:
            break
    return found

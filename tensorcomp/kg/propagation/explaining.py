"""The paths behind a network's answer. Each is judged by the score that the answer gets from that path alone."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from tensorcomp.kg.propagation.network import BATCH, Network
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, reverse_facts

# So many of the shortest paths are judged.
MOST_PATHS = 256

Path = tuple[int, ...]  # the numbers of its edges


def explain_answer(network: Network, triple: Tensor) -> list[tuple[Tensor, float]]:
    """Find the paths by which messages went from a triple's head to its tail, apart from that fact itself.

    Returns:
        Each path's facts (length, 3) from the head on, with the tail's score if only they carry messages; best first.
    """
    graph, relations = network.graph, network.layout.relations // 2
    edges = graph.edges.T
    facts = torch.where(edges[:, RELATION, None] < relations, edges, reverse_facts(edges, -relations))
    is_other = (facts != triple).any(1)
    reached = network.propagate(triple[None], graph.profiles[triple[None, RELATION]], lambda _, taken: is_other[taken])
    used = torch.cat([routes.edges for routes in reached.routes]).unique()
    steps = list(zip(used.tolist(), edges[used, HEAD].tolist(), edges[used, TAIL].tolist(), strict=True))
    shortest = _list_paths(steps, int(triple[HEAD]), int(triple[TAIL]), network.layout.layers)
    paths = list(itertools.islice(shortest, MOST_PATHS))
    scores = []
    for first in range(0, len(paths), BATCH):
        scores += _score_alone(network, triple, paths[first : first + BATCH])
    found = [(facts[list(path)], score) for path, score in zip(paths, scores, strict=True)]
    return sorted(found, key=lambda each: -each[1])


def _list_paths(steps: list[tuple[int, int, int]], start: int, goal: int, longest: int) -> Iterator[Path]:
    """Yield the paths that meet no entity twice, shortest first. A step is an edge's number, its head and its tail."""
    leaving = defaultdict(list)
    for edge, head, tail in steps:
        leaving[head].append((edge, tail))
    distances = {goal: 0}
    for distance in range(1, longest + 1):
        distances = {head: distance for _, head, tail in steps if tail in distances} | distances

    def walk(trail: tuple[int, ...], left: int) -> Iterator[Path]:
        for edge, tail in leaving[trail[-1]]:
            if tail == goal and left == 1:
                yield (edge,)
            elif tail != goal and tail not in trail and distances.get(tail, left) < left:
                yield from ((edge, *rest) for rest in walk((*trail, tail), left - 1))

    for length in range(1, longest + 1):
        yield from walk((start,), length)


def _score_alone(network: Network, triple: Tensor, paths: list[Path]) -> list[float]:
    """Return the tail's score with messages along the facts of each path alone."""
    longest, numbers = max(map(len, paths)), network.graph.fact_numbers
    members = numbers[numbers.new_tensor([path + path[-1:] * (longest - len(path)) for path in paths])]

    def allows(asked: Tensor, taken: Tensor) -> Tensor:
        return (members[asked] == numbers[taken, None]).any(1)

    return network.score_tails(triple.repeat(len(paths), 1), allows)[:, triple[TAIL]].tolist()

"""One run of `N3` at fixed settings, in rounds of steps. A round depends only on the seed and the state before it."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kg import ranking
from tensorcomp.kg.graph import Graph, shape_of
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.scorers import HEAD, TAIL, Embeddings, Scorer

# A batch is this share of the triples, within bounds.
BATCH_SHARE, SMALLEST_BATCH, LARGEST_BATCH = 1 / 32, 32, 500
# A round takes this many epochs, within bounds on its steps.
ROUND_EPOCHS, SHORTEST_ROUND, LONGEST_ROUND = 2, 150, 500
# What is scored and kept is a running mean of the embeddings, in which each round has this weight.
NEWEST = 0.5
# A run ends when so many rounds have gained less than this over the best before them.
PATIENCE, LEAST_GAIN = 4, 1e-3
MOST_VALID = 3000
# Adagrad's sums start here, so that a slope of zero moves nothing.
FIRST_SQUARES = 1e-14


class Setup(NamedTuple):
    """What all runs share."""

    graph: Graph
    train: Tensor
    valid: Tensor
    answers: tuple[ranking.Answers, ...]
    seed: int

    @classmethod
    def of(cls, graph: Graph, device: torch.device, seed: int, most_valid: int = MOST_VALID) -> "Setup":
        chosen = torch.randperm(len(graph.valid), generator=generator_for(seed), device="cpu")[:most_valid]
        known = torch.cat([graph.train, graph.valid]).to(device)
        answers = tuple(ranking.Answers(known, column, shape_of(graph)) for column in (HEAD, TAIL))
        return cls(graph, graph.train.to(device), graph.valid[chosen].to(device), answers, seed)

    @property
    def batch_size(self) -> int:
        return min(max(round(BATCH_SHARE * len(self.train)), SMALLEST_BATCH), LARGEST_BATCH)

    @property
    def epoch_steps(self) -> int:
        return math.ceil(len(self.train) / self.batch_size)

    def batches(self, epoch: int) -> tuple[Tensor, ...]:
        order = torch.randperm(len(self.train), generator=generator_for(self.seed, "epoch", epoch), device="cpu")
        return self.train[order.to(self.train.device)].tensor_split(self.epoch_steps)

    def valid_mrr(self, scorer: Scorer) -> float | None:
        if len(self.valid) == 0:
            return None
        return ranking.measures(torch.cat([ranking.ranks(scorer, self.valid, each) for each in self.answers]))["mrr"]


@dataclass
class Run:
    solver: N3
    current: Embeddings
    squares: Embeddings
    average: Embeddings
    steps: int = 0
    scores: list[float | None] = field(default_factory=list)

    @classmethod
    def start(cls, solver: N3, setup: Setup) -> Self:
        like, graph = torch.zeros(0, dtype=torch.float32, device=setup.train.device), setup.graph
        first = solver.start(shape_of(graph), like, generator_for(setup.seed, "start"))
        return cls(
            solver,
            first,
            first.mapped(lambda table: torch.full_like(table, FIRST_SQUARES)),
            first.mapped(torch.clone),
        )

    @property
    def stalled(self) -> bool:
        scores = [score for score in self.scores if score is not None]
        return len(scores) > PATIENCE and max(scores[-PATIENCE:]) < max(scores[:-PATIENCE]) + LEAST_GAIN

    def advance(self, setup: Setup, most_steps: int, late: Callable[[], bool]) -> float:
        """One round, or less if it gets `late`. Returns the mean loss."""
        length = min(max(ROUND_EPOCHS * setup.epoch_steps, SHORTEST_ROUND), LONGEST_ROUND)
        generator, batches, losses = generator_for(setup.seed, "round", self.steps), tuple[Tensor, ...](), []
        for step in range(self.steps, min(self.steps + length, most_steps)):
            epoch, place = divmod(step, setup.epoch_steps)
            batches = batches if batches and place else setup.batches(epoch)
            losses.append(self.solver.step(self.current, self.squares, batches[place], generator))
            if late():
                break
        loss = float(torch.stack(losses).mean())
        if not math.isfinite(loss):
            raise ValueError(f"the fit overflowed. Lower learning_rate, which is {self.solver.learning_rate:g}.")
        self.steps += len(losses)
        weight = NEWEST if self.scores else 1.0
        for name, table in self.average.tables.items():
            table.lerp_(self.current.tables[name], weight)
        self.scores.append(setup.valid_mrr(self.average))
        return loss


def generator_for(*names: object) -> torch.Generator:
    """The same for the same names."""
    return torch.Generator("cpu").manual_seed(zlib.crc32(repr(names).encode()))

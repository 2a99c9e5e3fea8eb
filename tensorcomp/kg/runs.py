"""One run of `N3` at fixed settings, in rounds of steps. A round depends only on the seed and the state before it."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kg import ranking
from tensorcomp.kg.graph import Graph, get_tensor_shape
from tensorcomp.kg.n3 import N3
from tensorcomp.kg.scorers import HEAD, TAIL, Embeddings, Scorer

# A batch is this share of the triples, within the two bounds that follow.
BATCH_SHARE = 1 / 32
SMALLEST_BATCH = 32
LARGEST_BATCH = 500
# A round, after which the run is scored, takes this many epochs, within the two bounds on its steps that follow.
ROUND_EPOCHS = 2
SHORTEST_ROUND = 150
LONGEST_ROUND = 500
# What is scored and kept is a running mean of the embeddings, in which each round has this weight.
NEWEST = 0.5
# A run ends after this many rounds without a gain over the best before them.
PATIENCE = 4
# A smaller rise of the validation MRR is no gain.
LEAST_GAIN = 1e-3
# A round is scored on at most this many validation facts, since each is ranked against every entity.
MOST_VALID = 3000
# Where ranking may run out of time, it takes so many facts between looks at the clock.
FACTS_AT_A_TIME = 64
# Adagrad's sums start here, so that a slope of zero moves nothing.
FIRST_SQUARES = 1e-14


class Setup(NamedTuple):
    """What all runs share: the graph, its facts on the device, the known answers and the seed."""

    graph: Graph
    train: Tensor
    valid: Tensor
    answers: tuple[ranking.Answers, ...]
    seed: int

    @classmethod
    def from_graph(cls, graph: Graph, device: torch.device, seed: int, most_valid: int = MOST_VALID) -> "Setup":
        """Move the training facts and a sample of the validation facts to the `device`, and index their answers."""
        chosen = torch.randperm(len(graph.valid), generator=make_generator(seed), device="cpu")[:most_valid]
        known = torch.cat([graph.train, graph.valid]).to(device)
        answers = tuple(ranking.Answers(known, column, get_tensor_shape(graph)) for column in (HEAD, TAIL))
        return cls(graph, graph.train.to(device), graph.valid[chosen].to(device), answers, seed)

    @property
    def batch_size(self) -> int:
        """The number of triples in a step."""
        return min(max(round(BATCH_SHARE * len(self.train)), SMALLEST_BATCH), LARGEST_BATCH)

    @property
    def epoch_steps(self) -> int:
        """The number of steps in one pass over the training triples."""
        return math.ceil(len(self.train) / self.batch_size)

    def shuffle_batches(self, epoch: int) -> tuple[Tensor, ...]:
        """Return the training triples in this epoch's order, split into batches."""
        order = torch.randperm(len(self.train), generator=make_generator(self.seed, "epoch", epoch), device="cpu")
        return self.train[order.to(self.train.device)].tensor_split(self.epoch_steps)

    def iterate_reciprocal_ranks(self, scorer: Scorer) -> Iterator[Tensor]:
        """Yield the reciprocal ranks of the validation sample's heads and tails, a few facts at a time."""
        for facts in self.valid.split(FACTS_AT_A_TIME):
            yield torch.cat([ranking.rank_answers(scorer, facts, each) for each in self.answers]).reciprocal()

    def measure_mrr(self, scorer: Scorer) -> float | None:
        """Return the mean reciprocal rank of the validation sample's heads and tails, or None if it is empty."""
        if len(self.valid) == 0:
            return None
        return ranking.summarise_ranks(
            torch.cat([ranking.rank_answers(scorer, self.valid, each) for each in self.answers])
        )["mrr"]


@dataclass
class Run:
    """The state of one run: its embeddings, Adagrad's sums of squares, their running mean, and each round's score."""

    solver: N3
    current: Embeddings
    squares: Embeddings
    average: Embeddings
    steps: int = 0
    scores: list[float | None] = field(default_factory=list)

    @classmethod
    def start(cls, solver: N3, setup: Setup) -> Self:
        """Start a run from small random embeddings."""
        like = torch.zeros(0, dtype=torch.float32, device=setup.train.device)
        first = solver.start(get_tensor_shape(setup.graph), like, make_generator(setup.seed, "start"))
        squares = first.map_tables(lambda table: torch.full_like(table, FIRST_SQUARES))
        return cls(solver, first, squares, first.map_tables(torch.clone))

    @property
    def has_stalled(self) -> bool:
        """Whether the last rounds have gained nothing on the validation facts."""
        scores = [score for score in self.scores if score is not None]
        return len(scores) > PATIENCE and max(scores[-PATIENCE:]) < max(scores[:-PATIENCE]) + LEAST_GAIN

    def advance(self, setup: Setup, most_steps: int, is_late: Callable[[], bool]) -> float:
        """Run one round, or less of it if time runs out, and return the mean loss."""
        length = min(max(ROUND_EPOCHS * setup.epoch_steps, SHORTEST_ROUND), LONGEST_ROUND)
        generator = make_generator(setup.seed, "round", self.steps)
        batches: tuple[Tensor, ...] = ()
        losses = []
        for step in range(self.steps, min(self.steps + length, most_steps)):
            epoch, place = divmod(step, setup.epoch_steps)
            if place == 0 or not batches:
                batches = setup.shuffle_batches(epoch)
            losses.append(self.solver.step(self.current, self.squares, batches[place], generator))
            if is_late():
                break
        loss = float(torch.stack(losses).mean())
        if not math.isfinite(loss):
            raise ValueError(f"the fit overflowed. Lower learning_rate, which is {self.solver.learning_rate:g}.")
        self.steps += len(losses)
        weight = NEWEST if self.scores and self.solver.average else 1.0
        for name, table in self.average.tables.items():
            table.lerp_(self.current.tables[name], weight)
        self.scores.append(setup.measure_mrr(self.average))
        return loss


def make_generator(*names: object) -> torch.Generator:
    """Return a generator whose seed depends on the `names` alone."""
    return torch.Generator("cpu").manual_seed(zlib.crc32(repr(names).encode()))

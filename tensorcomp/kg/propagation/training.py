"""Training a network by Adam, in rounds. A step depends only on the seed and on the state before it."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace

import torch
from torch import Tensor

from tensorcomp.kg.checkpoints import Contents
from tensorcomp.kg.propagation.frontier import Neighbours
from tensorcomp.kg.propagation.network import BATCH, Network, draw_weights
from tensorcomp.kg.propagation.objective import TrainingQueries, compute_losses
from tensorcomp.kg.propagation.solver import Propagation, count_queries, lay_out_network
from tensorcomp.kg.runs import Setup, make_generator
from tensorcomp.kg.watch import Check, Deadline
from tensorcomp.models.summary import Phase

# Adam's rates of forgetting, for the slopes and for their squares.
SLOPE_RATE = 0.1
SQUARE_RATE = 0.01
# The step size rises over so many steps, while Adam's squares are still unsure.
WARM_UP = 20
# A longer gradient is scaled down to this length, so that one odd batch does not set the step sizes.
LONGEST_GRADIENT = 1.0
# The run is scored so many times.
ROUNDS = 10
# That is done on at most this many validation facts, since a query costs far more than with embeddings.
MOST_VALID = 400
# It is skipped after a round that was too short to be worth it: one with fewer queries than this for each of those.
QUERIES_A_VALID = 8
# Later weights are preferred unless they are behind the best by this much MRR, which is more than noise on that sample.
MARGIN = 0.03


class Training:
    """One run of `Propagation`. It may begin with a pilot at the full step size, and is then told how long to go on."""

    def __init__(self, solver: Propagation, setup: Setup) -> None:
        graph, layout = setup.graph, lay_out_network(solver, setup.graph)
        neighbours = Neighbours.from_facts(setup.train, len(graph.entities), len(graph.relations))
        self._network = Network(layout, draw_weights(layout, make_generator(setup.seed, "network")), neighbours)
        self._solver = solver
        self._setup = setup._replace(valid=setup.valid[:MOST_VALID])
        self._queries = TrainingQueries(neighbours, setup)
        # All the weights are one vector, so that a step of Adam is a few operations.
        weights = torch.cat([each.flatten() for each in self._network.weights.values()]).to(setup.train.device)
        self._state = {"current": weights, "best": weights.clone(), "slopes": 0 * weights, "squares": 0 * weights}
        self._steps = 0
        self._pilot_steps = 0
        self.history: list[Check] = []
        self.share: float | None = None  # of a blend's work, once that is chosen. A checkpoint keeps it.

    @property
    def best(self) -> Network:
        """The network as it was at its latest check, or at an earlier one that was clearly better."""
        return self._build_network(self._state["best"].clone())

    @property
    def settings(self) -> dict[str, object]:
        """The solver's options, with what was chosen for this graph."""
        chosen = {"layers": self._network.layout.layers, "hidden_pairs": round(self._queries.pair_share, 3)}
        return asdict(self._solver) | chosen | {"queries": self._steps * BATCH}

    def run_pilot(self, length: float, deadline: Deadline) -> Iterator[Check]:
        """Take this share of the usual steps, unless a checkpoint is beyond them. Yield a check at the end."""
        losses: list[Tensor] = []
        while self._steps == self._pilot_steps < self._count_steps(length) and not (losses and deadline.is_late()):
            losses.append(self._take_step(1.0))
            self._pilot_steps += 1
        if losses:
            yield self._check("search", losses, deadline)

    def run(self, length: float, deadline: Deadline) -> Iterator[Check]:
        """Go on to `length` times the usual steps, and yield a check after each round.

        The step size falls to zero by the last step or by the deadline, whichever comes first.
        """
        total = max(self._count_steps(length) - self._pilot_steps, 1)

        def measure_progress() -> float:
            return max((self._steps - self._pilot_steps) / total, deadline.measure_progress())

        while self._steps - self._pilot_steps < total:
            end = min((math.floor(measure_progress() * ROUNDS + 1e-9) + 1) / ROUNDS, 1)
            losses = [self._take_step(max(1 - measure_progress(), 0))]
            while (progress := measure_progress()) < end and not deadline.is_late():
                losses.append(self._take_step(1 - progress))
            yield self._check("fit", losses, deadline)
            if deadline.is_late():
                return

    def describe(self) -> Contents:
        """Return the state, for a checkpoint."""
        history = [asdict(check) for check in self.history]
        return {
            "steps": self._steps,
            "pilot_steps": self._pilot_steps,
            "share": self.share,
            "history": history,
        }, self._state

    def restore(self, contents: Contents) -> None:
        """Take up the state that `describe` gave."""
        description, tensors = contents
        self._steps, self._pilot_steps = description["steps"], description["pilot_steps"]
        self.share = description["share"]
        self.history = [Check(**check) for check in description["history"]]
        for name, vector in self._state.items():
            vector.copy_(tensors[name])

    def _count_steps(self, length: float) -> int:
        return math.ceil(length * count_queries(self._solver, self._setup.graph) / BATCH)

    def _build_network(self, vector: Tensor) -> Network:
        shapes = {name: each.shape for name, each in self._network.weights.items()}
        parts = zip(shapes.items(), vector.split([shape.numel() for shape in shapes.values()]), strict=True)
        return replace(self._network, weights={name: part.view(shape) for (name, shape), part in parts})

    def _take_step(self, size: float) -> Tensor:
        """Take a step of Adam at this share of the full size, and return the batch's mean loss."""
        batch = self._queries.draw_batch(self._steps * BATCH, BATCH)
        with torch.enable_grad():
            weights = self._state["current"].detach().requires_grad_()
            loss = compute_losses(self._build_network(weights), batch).mean()
            (gradient,) = torch.autograd.grad(loss, weights)
        gradient /= (gradient.norm() / LONGEST_GRADIENT).clamp_(min=1)

        self._steps += 1
        slopes = self._state["slopes"].lerp_(gradient, SLOPE_RATE)
        squares = self._state["squares"].lerp_(gradient.square_(), SQUARE_RATE)
        unbiasing = math.sqrt(1 - (1 - SQUARE_RATE) ** self._steps) / (1 - (1 - SLOPE_RATE) ** self._steps)
        size *= self._solver.learning_rate * unbiasing * min(self._steps / WARM_UP, 1)
        self._state["current"].addcdiv_(slopes, squares.sqrt().add_(1e-8), value=-size)
        return loss.detach()

    def _check(self, phase: Phase, losses: list[Tensor], deadline: Deadline) -> Check:
        """Score the network after a round with these `losses`, and keep it unless it has clearly become worse."""
        loss = float(torch.stack(losses).mean())
        if not (math.isfinite(loss) and self._state["current"].isfinite().all()):
            raise ValueError(f"the fit overflowed. Lower learning_rate, which is {self._solver.learning_rate:g}.")
        score = None
        if len(losses) * BATCH >= QUERIES_A_VALID * len(self._setup.valid) and not deadline.is_late():
            score = self._setup.measure_mrr(self._build_network(self._state["current"]))
        margin = MARGIN * math.sqrt(MOST_VALID / max(len(self._setup.valid), 1))
        if score is None or all(score >= (check.valid_mrr or 0) - margin for check in self.history):
            self._state["best"].copy_(self._state["current"])
        epochs = self._steps * BATCH / (2 * len(self._setup.train))
        self.history.append(Check(deadline.watch.seconds, phase, 0.0, 0.0, epochs, loss, score, "Propagation"))
        return self.history[-1]

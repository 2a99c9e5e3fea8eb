"""Choosing a Laplacian loss's open options on held-out entries, one move at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from tensorcomp.engine.loop import Iterate, Loop, Outcome
from tensorcomp.engine.problem import GraphOptions, Smoothing, build_roughness
from tensorcomp.losses import Laplacian, Loss
from tensorcomp.methods.penalised.path import make_stage_rule
from tensorcomp.observations import Observations, get_pattern

# Where each option starts, the factor of one move, and its range as multiples of the start.
FIRST = {"weight": 0.1, "decay": 0.03, "power": 1}
MOVES = {"bandwidth": 1.6, "power": 2.0, "decay": 3.0, "weight": 4.0}
RANGES = {"bandwidth": (0.1, 30), "power": (1, 2), "decay": (0.01, 100), "weight": (1e-3, 300)}
# A move must lower the held-out error by this share.
LEAST_GAIN = 1e-3


@dataclass(frozen=True)
class GraphChoice:
    """A value for every option of every graph. It is empty for any other loss."""

    laplacian: Laplacian | None
    options: Mapping[int, GraphOptions]

    @classmethod
    def from_loss(cls, loss: Loss | Laplacian) -> "GraphChoice":
        """Return the options that the loss gives, and a first guess at the others."""
        if not loss.graphs:
            return cls(None, {})
        laplacian, options = cast(Laplacian, loss), {}
        for mode, graph in loss.graphs.items():
            given = {name: value for name in FIRST if (value := laplacian.get_option(name, mode)) is not None}
            options[mode] = GraphOptions(**FIRST | given, bandwidth=graph.first_bandwidth)
        return cls(laplacian, options)

    def list_open_options(self) -> Iterator[tuple[int, str]]:
        """Yield the mode and the name of each option that is to be chosen."""
        if self.laplacian is None:
            return
        for mode, graph in self.laplacian.graphs.items():
            if graph.lengths is not None and graph.bandwidth is None:
                yield mode, "bandwidth"
            for name in MOVES:
                if name in FIRST and self.laplacian.get_option(name, mode) is None:
                    yield mode, name

    def mark_observed_slices(self, data: Observations) -> dict[int, Tensor]:
        """Mark, for each mode with a graph, the slices that have an entry."""
        return {mode: get_pattern(data).count_slice_entries(mode) > 0 for mode in self.options}

    def move_option(self, mode: int, name: str, factor: float) -> "GraphChoice | None":
        """Return the choice with one option times `factor`, or None if that is out of its range."""
        assert self.laplacian is not None
        value = getattr(self.options[mode], name) * factor
        least, most = RANGES[name]
        if not least <= value / getattr(self.from_loss(self.laplacian).options[mode], name) <= most:
            return None
        return replace(self, options={**self.options, mode: self.options[mode]._replace(**{name: value})})

    def build_smoothing(self, observed: Mapping[int, Tensor], data: Observations, curvature: float) -> Smoothing:
        """Return the graphs' term of the objective, for `data` in the `observed` slices of each graph's mode."""
        graphs = self.laplacian.graphs if self.laplacian else {}
        density = data.density * curvature
        return Smoothing(
            {
                mode: build_roughness(graphs[mode], each, observed[mode], density, data.values)
                for mode, each in self.options.items()
            }
        )


def tune_graphs(
    loop: Loop, best: Iterate, choice: GraphChoice, observed: Mapping[int, Tensor]
) -> tuple[Iterate, GraphChoice]:
    """Move each open option for as long as the held-out error falls, until none does."""
    tried, improved = [choice.options], True
    while improved:
        improved = False
        for mode, name in list(choice.list_open_options()):
            for factor in (MOVES[name], 1 / MOVES[name]):
                while (rival := choice.move_option(mode, name, factor)) and not _is_among(rival, tried):
                    tried.append(rival.options)
                    smoothing = rival.build_smoothing(observed, best.problem.data, best.problem.loss.smoothness)
                    loop.restart(replace(best.problem, smoothing=smoothing), best.state)
                    outcome, better = _try_move(loop, best, mode, name)
                    if outcome.is_cut_short:
                        return best, choice
                    if not better:
                        break
                    best, choice, improved = outcome.iterate, rival, True
    return best, choice


def _try_move(loop: Loop, best: Iterate, mode: int, name: str) -> tuple[Outcome, bool]:
    """Return the outcome under the loop's new graphs, and whether it is better than `best`."""
    if name == "weight" or loop.problem.smoothing.modes[mode].extension is None:
        outcome = loop.run(make_stage_rule(loop))
        new, old = loop.measure_valid_error(outcome.iterate), loop.measure_valid_error(best)
    else:  # held-out slices depend on the graph's shape mainly through their extension, which needs no fit
        outcome = Outcome(loop.iterate, "converged")
        new, old = _measure_slice_error(loop, outcome.iterate, mode), _measure_slice_error(loop, best, mode)
    return outcome, new < (1 - LEAST_GAIN) * old


def _measure_slice_error(loop: Loop, iterate: Iterate, mode: int) -> float:
    """Return the error on the held-out slices and on each fitted one left out in turn, since few would mislead."""
    assert loop.valid is not None
    data, loss = iterate.problem.data, loop.problem.loss
    left_out = iterate.problem.smoothing.predict_from_neighbours(mode, iterate.state.form).values(data.indices)
    return loss.error(left_out, data) * data.count + loop.measure_valid_error(iterate) * loop.valid.count


def _is_among(choice: GraphChoice, tried: list[Mapping[int, GraphOptions]]) -> bool:
    def rounded(options: Mapping[int, GraphOptions]) -> list[str]:
        return [f"{value or 0:.6g}" for each in options.values() for value in each]

    return rounded(choice.options) in map(rounded, tried)

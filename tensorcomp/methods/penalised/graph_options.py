"""Choosing a Laplacian loss's open options on held-out entries, one move at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.smoothing import GraphOptions, Smoothing, build_roughness
from tensorcomp.engine.stopping import Iterate, Outcome
from tensorcomp.losses import Laplacian, Loss
from tensorcomp.methods.penalised.path import stage_rule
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
    def first(cls, loss: Loss | Laplacian) -> "GraphChoice":
        """The options that were given, and a first guess at the others."""
        if not loss.graphs:
            return cls(None, {})
        laplacian, options = cast(Laplacian, loss), {}
        for mode, graph in loss.graphs.items():
            given = {name: value for name in FIRST if (value := laplacian.option(name, mode)) is not None}
            options[mode] = GraphOptions(**FIRST | given, bandwidth=graph.first_bandwidth)
        return cls(laplacian, options)

    def open_options(self) -> Iterator[tuple[int, str]]:
        """The mode and name of each option that is to be chosen."""
        if self.laplacian is None:
            return
        for mode, graph in self.laplacian.graphs.items():
            if graph.lengths is not None and graph.bandwidth is None:
                yield mode, "bandwidth"
            for name in MOVES:
                if name in FIRST and self.laplacian.option(name, mode) is None:
                    yield mode, name

    def observed_slices(self, data: Observations) -> dict[int, Tensor]:
        """For each mode with a graph, which slices have an entry."""
        return {mode: get_pattern(data).count_slice_entries(mode) > 0 for mode in self.options}

    def move_option(self, mode: int, name: str, factor: float) -> "GraphChoice | None":
        """With one option times `factor`. None if that is out of its range."""
        assert self.laplacian is not None
        value = getattr(self.options[mode], name) * factor
        least, most = RANGES[name]
        if not least <= value / getattr(self.first(self.laplacian).options[mode], name) <= most:
            return None
        return replace(self, options={**self.options, mode: self.options[mode]._replace(**{name: value})})

    def smoothing(self, observed: Mapping[int, Tensor], data: Observations, curvature: float) -> Smoothing:
        """For `data` in the `observed` slices of each graph's mode."""
        graphs = self.laplacian.graphs if self.laplacian else {}
        density = data.density * curvature
        return Smoothing(
            {
                mode: build_roughness(graphs[mode], each, observed[mode], density, data.values)
                for mode, each in self.options.items()
            }
        )


def tune(loop: Loop, best: Iterate, choice: GraphChoice, observed: Mapping[int, Tensor]) -> tuple[Iterate, GraphChoice]:
    """Move each open option for as long as the held-out error falls, until none does."""
    tried, improved = [choice.options], True
    while improved:
        improved = False
        for mode, name in list(choice.open_options()):
            for factor in (MOVES[name], 1 / MOVES[name]):
                while (rival := choice.move_option(mode, name, factor)) and not _among(rival, tried):
                    tried.append(rival.options)
                    smoothing = rival.smoothing(observed, best.problem.data, best.problem.loss.smoothness)
                    loop.restart(replace(best.problem, smoothing=smoothing), best.state)
                    outcome, better = _try_move(loop, best, mode, name)
                    if outcome.cut_short:
                        return best, choice
                    if not better:
                        break
                    best, choice, improved = outcome.iterate, rival, True
    return best, choice


def _try_move(loop: Loop, best: Iterate, mode: int, name: str) -> tuple[Outcome, bool]:
    """The outcome under the loop's new graphs, and whether it is better than `best`."""
    if name == "weight" or loop.problem.smoothing.modes[mode].extension is None:
        outcome = loop.run(stage_rule(loop))
        new, old = loop.error(outcome.iterate), loop.error(best)
    else:  # held-out slices depend on the graph's shape mainly through their extension, which needs no fit
        outcome = Outcome(loop.iterate, "converged")
        new, old = _slice_error(loop, outcome.iterate, mode), _slice_error(loop, best, mode)
    return outcome, new < (1 - LEAST_GAIN) * old


def _slice_error(loop: Loop, iterate: Iterate, mode: int) -> float:
    """On the held-out slices and on each fitted one left out in turn: a few slices alone would choose by chance."""
    assert loop.valid is not None
    data, loss = iterate.problem.data, loop.problem.loss
    left_out = iterate.problem.smoothing.from_neighbours(mode, iterate.state.form).values(data.indices)
    return loss.error(left_out, data) * data.count + loop.error(iterate) * loop.valid.count


def _among(choice: GraphChoice, tried: list[Mapping[int, GraphOptions]]) -> bool:
    def rounded(options: Mapping[int, GraphOptions]) -> list[str]:
        return [f"{value or 0:.6g}" for each in options.values() for value in each]

    return rounded(choice.options) in map(rounded, tried)

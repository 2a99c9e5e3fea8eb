"""Choosing a Laplacian loss's open options on held-out entries, one move at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from tensorcomp.losses import Laplacian, Loss
from tensorcomp.observations import Observations
from tensorcomp.selection.path import ORDINARY, stage_leg
from tensorcomp.solvers.loop import Loop, Point
from tensorcomp.solvers.smoothing import GraphOptions, Smoothing, roughness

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
        if not isinstance(loss, Laplacian):
            return cls(None, {})
        options = {}
        for mode, graph in loss.graphs.items():
            given = {name: value for name in FIRST if (value := loss.option(name, mode)) is not None}
            bandwidth = None if graph.lengths is None else graph.bandwidth or graph.spacing
            options[mode] = GraphOptions(**FIRST | given, bandwidth=bandwidth)
        return cls(loss, options)

    def open_options(self) -> Iterator[tuple[int, str]]:
        for mode, graph in self.laplacian.graphs.items() if self.laplacian else ():
            if graph.lengths is not None and graph.bandwidth is None:
                yield mode, "bandwidth"
            yield from ((mode, name) for name in MOVES if name in FIRST and self._given(name, mode) is None)

    def moved(self, mode: int, name: str, factor: float) -> "GraphChoice | None":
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
                mode: roughness(graphs[mode], each, observed[mode], density, data.values)
                for mode, each in self.options.items()
            }
        )

    def _given(self, name: str, mode: int) -> float | None:
        return self.laplacian.option(name, mode) if self.laplacian else None


def tune(loop: Loop, best: Point, choice: GraphChoice, observed: Mapping[int, Tensor]) -> tuple[Point, GraphChoice]:
    """Move each open option for as long as the held-out error falls, until none does."""
    tried, improved = [choice.options], True
    while improved:
        improved = False
        for mode, name in list(choice.open_options()):
            for factor in (MOVES[name], 1 / MOVES[name]):
                while (rival := choice.moved(mode, name, factor)) and not _among(rival, tried):
                    tried.append(rival.options)
                    smoothing = rival.smoothing(observed, best.problem.data, best.problem.loss.smoothness)
                    loop.restart(replace(best.problem, smoothing=smoothing), best.state)
                    # Held-out slices depend on the graph's shape mainly through their extension, which needs no fit.
                    refit = name == "weight" or smoothing.modes[mode].extension is None
                    status, point = loop.run(stage_leg(loop)) if refit else ("converged", loop.point)
                    if status not in ORDINARY:
                        return best, choice
                    new, old = (loop.error(each) if refit else _slice_error(loop, each, mode) for each in (point, best))
                    if not new < (1 - LEAST_GAIN) * old:
                        break
                    best, choice, improved = point, rival, True
    return best, choice


def _slice_error(loop: Loop, point: Point, mode: int) -> float:
    """On the held-out slices and on each fitted one left out in turn: a few slices alone would choose by chance."""
    assert loop.valid is not None
    data, loss = point.problem.data, loop.problem.loss
    left_out = point.problem.smoothing.from_neighbours(mode, point.state.form).values(data.indices)
    return loss.error(left_out, data) * data.count + loop.error(point) * loop.valid.count


def _among(choice: GraphChoice, tried: list[Mapping[int, GraphOptions]]) -> bool:
    def rounded(options: Mapping[int, GraphOptions]) -> list[str]:
        return [f"{value or 0:.6g}" for each in options.values() for value in each]

    return rounded(choice.options) in map(rounded, tried)

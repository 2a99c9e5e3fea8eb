"""`VariationalCP` with a Laplacian loss, as an entrant of a race."""

import math
from collections.abc import Iterable
from dataclasses import replace

from tensorcomp.losses import Laplacian
from tensorcomp.methods.penalised.entrants import TOLERANCE, Entrant
from tensorcomp.methods.variational.method import VariationalMethod
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.solvers import VariationalCP

GRAPH_PRIOR = "graph_prior"
# At an effort of 1, which is enough to grow the rank and to move each of the graph's options a few times.
SWEEPS = 400


class GraphEntrant(Entrant):
    """The race is on the observed slices, so its graphs are those among them."""

    name = GRAPH_PRIOR

    @classmethod
    def within(cls, loss: Laplacian, data: Observations, effort: float, max_rank: int | None) -> "GraphEntrant":
        """For the user's `data`."""
        seen = {mode: (get_pattern(data).count_slice_entries(mode) > 0).cpu().numpy() for mode in loss.graphs}
        loss = replace(loss, graphs={mode: graph.among(seen[mode]) for mode, graph in loss.graphs.items()})
        sweeps = math.ceil(SWEEPS * effort)
        return cls(
            VariationalMethod(VariationalCP(loss=loss, max_rank=max_rank, tol=TOLERANCE / effort, max_iter=sweeps))
        )

    def applies(self, data: Observations) -> bool:
        return all(graph.size == data.shape[mode] for mode, graph in self.method.solver.loss.graphs.items())


def has_no_other_gaps(data: Observations, modes: Iterable[int]) -> bool:
    """Whether all that is missing is whole slices of these modes, so that a race would have nothing to fill."""
    sizes = list(data.shape)
    for mode in modes:
        sizes[mode] = int(get_pattern(data).count_slice_entries(mode).count_nonzero())
    return data.count == math.prod(sizes)

"""The options of message passing, and the sizes that follow from them and from a graph."""

import math
from dataclasses import dataclass

from tensorcomp.kg.graph import Graph
from tensorcomp.kg.propagation.network import Layout
from tensorcomp.support.errors import require_integer, require_number

# Unless it is given, the number of layers is one more than the usual distance between entities, within these bounds.
FEWEST_LAYERS = 4
MOST_LAYERS = 8
# A layer has twice the mean degree of edges for each sender, within these bounds.
FEWEST_EDGES = 8
MOST_EDGES = 26
# The queries to train on are this many times the root of the number of facts. A larger graph has no more weights.
QUERIES = 700


@dataclass(frozen=True, kw_only=True)
class Propagation:
    """A link predictor that passes messages from the query's entity, over the most promising part of the graph.

    It has no vector for an entity. So it also answers for new entities (`Model.with_facts`), and can show the paths
    behind an answer (`Model.explain`). It takes no facts with times.

    Args:
        layers: the length of the longest path. None takes from 4 for a dense graph to 8 for a sparse one.
        senders: how many entities pass their state on in each layer of a query.
        width: the length of a state. A multiple of 16 is fastest.
        max_epochs: how often each training fact is asked for in each direction. None follows from the graph's size.
        learning_rate: the first step size of Adam, which then falls to zero.
        effort: trades time for accuracy. The senders and the steps each grow as its root.

    Example:
        >>> graph = tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        >>> tc.kg.fit(graph, tc.kg.Propagation(layers=2, max_epochs=2))
        Model(23 entities, 1 relations, solver=Propagation)
    """

    layers: int | None = None
    senders: int = 96
    width: int = 32
    max_epochs: float | None = None
    learning_rate: float = 0.008
    effort: float = 1.0

    def check(self) -> None:
        """Raise if an option has the wrong type or is out of range."""
        require_integer("senders", self.senders, at_least=1)
        require_integer("width", self.width, at_least=2)
        require_number("learning_rate", self.learning_rate, above=0)
        require_number("effort", self.effort, above=0)
        if self.layers is not None:
            require_integer("layers", self.layers, at_least=1)
        if self.max_epochs is not None:
            require_number("max_epochs", self.max_epochs, above=0)


def lay_out_network(solver: Propagation, graph: Graph) -> Layout:
    """Return the sizes of the network for this graph."""
    degree = 2 * len(graph.train) / len(graph.entities)
    distance = math.log(len(graph.entities)) / math.log(max(degree, 2))
    layers = solver.layers or min(max(math.ceil(distance) + 1, FEWEST_LAYERS), MOST_LAYERS)
    senders = math.ceil(solver.senders * math.sqrt(solver.effort))
    edges = round(senders * min(max(2 * degree, FEWEST_EDGES), MOST_EDGES))
    return Layout(2 * len(graph.relations), int(layers), int(solver.width), senders, edges)


def count_queries(solver: Propagation, graph: Graph) -> float:
    """Return how many queries to train on."""
    if solver.max_epochs is not None:
        return solver.max_epochs * 2 * len(graph.train)
    return QUERIES * math.sqrt(solver.effort * len(graph.train))

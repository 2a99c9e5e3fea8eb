"""Side graphs that make neighbouring slices agree."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from tensorcomp.graphs import Graph, from_affinity
from tensorcomp.losses.base import Loss
from tensorcomp.losses.modules import convert_loss
from tensorcomp.losses.standard import Square
from tensorcomp.support.errors import require_integer, require_number

PerMode = float | Mapping[int, float] | None


@dataclass(frozen=True, eq=False)
class Laplacian:
    """Another loss, plus weight * density * trace(X^T (L + decay * I)^power X) / 2 for some modes' unfoldings X.

    L is the graph's Laplacian, scaled to a mean degree of 1. Equation 43 of Yao et al. 2022 has decay 0 and power 1.
    The last three options are one number or a mapping from mode to number; None chooses on held-out entries.

    Args:
        graphs: a mapping from mode to an affinity matrix, or to a graph from `tensorcomp.graphs`.
        loss: the loss of the entries.
        weight: how much neighbouring slices must agree.
        decay: how fast a slice far from any observation returns to the mean.
        power: 1 penalises slopes along the graph, and 2 curvature.

    Raises:
        TypeError: if `graphs` is not a mapping, or `loss` is not a loss.
        ValueError: if an option is out of range, an affinity matrix is not symmetric, or the loss is `Implicit`.

    Example:
        >>> smooth = tc.losses.Laplacian({0: tc.graphs.chain(6)}, weight=1e-4, decay=0, power=1)
        >>> tc.complete(x, tc.CoreNORT(loss=smooth, strength=0.1)).predict([[2], [3]]).round()
        tensor([12.])
    """

    graphs: Mapping[int, Any]
    loss: Loss = field(default_factory=Square)
    weight: PerMode = None
    decay: PerMode = None
    power: PerMode = None

    def __post_init__(self) -> None:
        if not isinstance(self.graphs, Mapping) or not self.graphs:
            raise TypeError(f"graphs must map modes to graphs, as in {{0: affinity}}, got {type(self.graphs).__name__}")
        object.__setattr__(self, "loss", convert_loss(self.loss))
        if not isinstance(self.loss, Loss):
            raise TypeError(f"Laplacian wraps a loss such as tensorcomp.losses.Square(), got {self.loss!r}")
        if self.loss.positive_only:
            raise ValueError("Laplacian cannot wrap Implicit, whose fit takes no graphs")
        for mode in self.graphs:
            require_integer("each mode in graphs", mode, at_least=0)
            for name in ("weight", "decay", "power"):
                if (value := self.get_option(name, mode)) is not None:
                    require_number(name, value, at_least=0)
            if self.get_option("power", mode) not in (None, 1, 2):
                raise ValueError(f"power must be 1 or 2, got {self.power!r}")
        graphs = {mode: each if isinstance(each, Graph) else from_affinity(each) for mode, each in self.graphs.items()}
        object.__setattr__(self, "graphs", graphs)

    @property
    def entry_loss(self) -> Loss:
        """The loss without the graphs."""
        return self.loss

    def with_entry_loss(self, loss: Loss) -> Self:
        """Return a copy with another loss of the entries, and the same graphs."""
        return replace(self, loss=loss)

    def get_option(self, name: str, mode: int) -> float | None:
        """Return the weight, decay or power that was given for this mode, or None."""
        value = getattr(self, name)
        return value.get(mode) if isinstance(value, Mapping) else value

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise unless each graph has a node for each slice of its mode."""
        for mode, graph in self.graphs.items():
            if mode >= len(shape):
                raise ValueError(f"there is a graph for mode {mode}, but the data have modes 0 to {len(shape) - 1}")
            if graph.size != shape[mode]:
                raise ValueError(
                    f"the graph for mode {mode} has {graph.size} nodes, but the mode has size {shape[mode]}"
                )

"""The options of the automatic choice."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from tensorcomp.errors import require_flag, require_integer, require_number
from tensorcomp.losses import Logistic, Loss, Square

METHODS = ("VariationalCP", "slice_noise", "kriging", "guided_kriging", "sampling", "CoreNORT", "ADMM")


@dataclass(kw_only=True)
class Auto:
    """Races several methods on held-out entries, and blends the best. It is what `complete` uses by default.

    Args:
        effort: trades time for accuracy. It scales the ranks, sweeps and folds that are allowed; below 0.5,
            only `VariationalCP` is fitted.
        loss: `Square()` or `Logistic()`. None takes the second if the values are 0 and 1, or -1 and 1.
        max_rank: a bound on the rank of the low-rank methods.
        max_iter: a bound on the iterations of all the methods together.
        root: whether to fit the square roots of the values. None tries that where the noise grows with the value.
        blend: each method's share of the prediction. None holds a race.
    """

    effort: float = 1.0
    loss: Loss | None = None
    max_rank: int | None = None
    max_iter: int = 100_000
    root: bool | None = None
    blend: Mapping[str, float] | None = None

    def check(self) -> None:
        require_number("effort", self.effort, above=0)
        require_integer("max_iter", self.max_iter, at_least=1)
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        if self.root is not None:
            require_flag("root", self.root)
        if not (self.loss is None or isinstance(self.loss, Square | Logistic)):
            raise ValueError(f"Auto takes Square() or Logistic(). For {self.loss!r}, use CoreNORT, NORT, FaNCL or GCG.")
        if self.blend is None:
            return
        if not isinstance(self.blend, Mapping) or set(self.blend) - set(METHODS):
            raise ValueError(f"blend must map some of {', '.join(METHODS)} to shares, got {self.blend!r}")
        for method, share in self.blend.items():
            require_number(f"the share of {method}", share, above=0)

    def settings(self) -> dict[str, Any]:
        return asdict(self) | {"loss": self.loss and repr(self.loss)}

"""The options of the automatic choice, and the methods that it races."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tensorcomp.engine.solver import SHARDED_SOLVERS, Solver
from tensorcomp.losses import Laplacian, Loss
from tensorcomp.methods.base import Method
from tensorcomp.methods.graphs.entrant import GRAPH_PRIOR, GraphEntrant, has_no_other_gaps
from tensorcomp.methods.kriging.method import Kriging
from tensorcomp.methods.penalised.entrants import TOLERANCE, CoreEntrant, DenseEntrant, Entrant
from tensorcomp.methods.pictures.methods import PatchGroups, Smooth
from tensorcomp.methods.sampling.method import Sampling
from tensorcomp.methods.series.methods import Autoregression, Interpolation, Regression
from tensorcomp.methods.solvers import method_of
from tensorcomp.methods.tables.methods import Gaussian, GaussianMixtures, Twins
from tensorcomp.methods.variational.entrants import SliceNoise, Variational
from tensorcomp.observations import Observations, is_sharded
from tensorcomp.solvers import VariationalCP
from tensorcomp.support.errors import require_flag, require_instance, require_integer, require_number
from tensorcomp.support.settings import export_settings, parse_setting

# Below this effort there is no time for a second built-in method.
LEAST_EFFORT = 0.5


@dataclass(kw_only=True)
class Auto:
    """Races several methods on held-out entries, and blends the best. It is what `complete` uses by default.

    Args:
        effort: trades time for accuracy. It scales the ranks, sweeps and folds that are allowed; below 0.5,
            only `VariationalCP`, the methods for the data's own kind and the `extra_methods` are fitted.
        loss: any of `tensorcomp.losses`. None takes `Logistic()` for 0 and 1 or -1 and 1, `Implicit()` for a list of
            equal values, and otherwise `Square()` with gross outliers left out.
        max_rank: a bound on the rank of the low-rank methods.
        max_iter: a bound on the iterations of all the methods together.
        root: whether to fit the square roots of the values. None tries that where the noise grows with the value.
        blend: each method's share of the prediction. None holds a race.
        extra_methods: more entrants: solvers such as `GCG()`, or methods of your own. A solver is fitted with the
            race's loss. One with the name of a built-in method takes its place.
    """

    effort: float = 1.0
    loss: Loss | Laplacian | None = None
    max_rank: int | None = None
    max_iter: int = 100_000
    root: bool | None = None
    blend: Mapping[str, float] | None = None
    extra_methods: Sequence[Method | Solver] = ()

    def __post_init__(self) -> None:
        self.loss = parse_setting(self.loss, Loss)
        if isinstance(self.extra_methods, list | tuple):
            self.extra_methods = tuple(parse_setting(each, Method, Solver) for each in self.extra_methods)

    @staticmethod
    def takes(loss: object) -> bool:
        """Whether a race can be held with this loss."""
        return isinstance(loss, Loss | Laplacian)

    def check(self) -> None:
        """Raise if the options are wrong."""
        require_number("effort", self.effort, above=0)
        require_integer("max_iter", self.max_iter, at_least=1)
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        if self.root is not None:
            require_flag("root", self.root)
        if self.loss is not None and not self.takes(self.loss):
            raise TypeError(f"loss must be an object such as tensorcomp.losses.Square(), got {self.loss!r}")
        require_instance("extra_methods", self.extra_methods, tuple, "[tensorcomp.GCG()]")
        for extra in self.extra_methods:
            require_instance("each of extra_methods", extra, Method | Solver, "tensorcomp.GCG()")
        if (
            self.loss is not None
            and self.loss.entry_loss.positive_only
            and (self.root or self.blend or self.extra_methods)
        ):
            raise ValueError("Implicit has one method of its own, so it takes no root, blend or extra_methods")
        if self.blend is None:
            return
        names = [GRAPH_PRIOR, *self._built_in(), *(_as_entrant(extra).name for extra in self.extra_methods)]
        if not isinstance(self.blend, Mapping) or set(self.blend) - set(names):
            raise ValueError(f"blend must map some of {', '.join(names)} to shares, got {self.blend!r}")
        for method, share in self.blend.items():
            require_number(f"the share of {method}", share, above=0)

    def entrants(self, data: Observations, given: Loss | Laplacian) -> tuple[Method, ...]:
        """The methods to race, in their order. Raises if one that was asked for does not suit `data` or `loss`."""
        methods, loss = self._built_in(), given.entry_loss
        first = next(iter(methods))
        if isinstance(given, Laplacian):
            methods[GRAPH_PRIOR] = GraphEntrant.within(given, data, self.effort, self.max_rank)
        if self.blend is None and given.graphs and has_no_other_gaps(data, given.graphs):
            methods = {first: methods[first]}
        if self.effort < LEAST_EFFORT and self.blend is None:
            methods = {
                name: method for name, method in methods.items() if name in (first, GRAPH_PRIOR) or method.interpolates
            }
        taken = {first}
        for extra in self.extra_methods:
            if isinstance(extra, Solver):
                replace(extra, loss=extra.loss.with_entry_loss(loss)).check(data)
            entrant = _as_entrant(extra)
            if entrant.name in taken:
                raise ValueError(f"the race already has a method named {entrant.name}. Give a subclass another name.")
            taken.add(entrant.name)
            methods[entrant.name] = entrant
        for name in self.blend or ():
            if name not in methods:
                raise ValueError(f"{name} needs a Laplacian loss")
            if not methods[name].takes(loss):
                raise ValueError(f"{name} takes only Square(), so it cannot be in the blend with {loss!r}")
        if is_sharded(data):
            return _for_shards(methods, asked={*taken, *(self.blend or ())})
        return tuple(methods.values())

    def settings(self) -> dict[str, Any]:
        """The options as plain data."""
        return export_settings(self)

    def _built_in(self) -> dict[str, Method]:
        """The likeliest winners first."""
        methods = [
            Variational(),
            Smooth(),
            PatchGroups(),
            PatchGroups(large=True),
            Interpolation(),
            Regression(),
            Autoregression(),
            Autoregression(logarithmic=True),
            Gaussian(),
            GaussianMixtures(),
            Twins(),
            SliceNoise(),
            Kriging(),
            Kriging(guided=True),
            Sampling(),
            CoreEntrant.within(self.effort, self.max_rank),
            DenseEntrant.within(self.effort, self.max_rank),
        ]
        if self.loss is not None and self.loss.entry_loss.robust:  # the others build on a base model with a fixed loss
            methods = [
                Entrant(method_of(VariationalCP(max_rank=self.max_rank, tol=TOLERANCE / self.effort))),
                *(method for method in methods if method.interpolates),
                Entrant(CoreEntrant.within(self.effort, self.max_rank).method),
            ]
        return {method.name: method for method in methods}


def _for_shards(methods: dict[str, Method], asked: set[str]) -> tuple[Method, ...]:
    for name in sorted(asked):
        if not methods[name].shards:
            raise ValueError(f"{name} needs all the entries on one process: {SHARDED_SOLVERS}")
    return tuple(method for method in methods.values() if method.shards)


def _as_entrant(extra: Method | Solver) -> Method:
    if isinstance(extra, Solver):
        return Entrant(method_of(extra))
    return extra

"""The options of the automatic choice, and the methods that it races."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tensorcomp.engine.solver import SHARDED_SOLVERS, Solver
from tensorcomp.losses import Laplacian, Loss
from tensorcomp.losses.adapted import adapt_loss
from tensorcomp.losses.modules import convert_loss
from tensorcomp.methods.base import Method
from tensorcomp.methods.effects import Effects
from tensorcomp.methods.entrants import GRAPH_PRIOR, TOLERANCE, CoreEntrant, DenseEntrant, Entrant, GraphEntrant
from tensorcomp.methods.kriging.local import LocalKriging
from tensorcomp.methods.kriging.method import Kriging
from tensorcomp.methods.odds import LogOdds
from tensorcomp.methods.pairs import PairEffects
from tensorcomp.methods.sampling import Sampling
from tensorcomp.methods.side.method import SidePrior
from tensorcomp.methods.variational.methods import SliceNoise, Variational, make_solver_method
from tensorcomp.models import Model
from tensorcomp.models.structure import Structure
from tensorcomp.observations import Observations, is_sharded
from tensorcomp.solvers import VariationalCP
from tensorcomp.structures import METHOD_NAMES
from tensorcomp.support.errors import require_flag, require_instance, require_integer, require_number
from tensorcomp.support.packing import export_settings, parse_setting

# Below this effort there is no time for a second method that serves any structure.
LEAST_EFFORT = 0.5


@dataclass(kw_only=True)
class Auto:
    """Races several methods on held-out entries, and blends the best. It is what `complete` uses by default.

    Calling it on data returns a model, and takes the other options of `complete` by name.

    Args:
        effort: trades time for accuracy. It scales the ranks, sweeps and folds that are allowed; below 0.5,
            only `VariationalCP`, `effects`, `side_prior`, the methods of the data's structure and the `extra_methods`
            are fitted.
        loss: any of `tensorcomp.losses`, or an elementwise loss of `torch.nn`. None takes `Logistic()` for 0 and 1 or
            -1 and 1, `Implicit()` for a list of equal values, and otherwise `Square()` with gross outliers left out.
        max_rank: a bound on the rank of the low-rank methods.
        max_iter: a bound on the iterations of all the methods together.
        root: whether to fit the square roots of the values. None tries that where the noise grows with the value.
        blend: each method's share of the prediction. None holds a race.
        extra_methods: more entrants: solvers such as `GCG()`, or methods of your own. A solver is fitted with the
            race's loss. One with the name of a built-in method takes its place.
        standardise: the number of a mode whose slices each have units of their own, or False for none. None takes
            a mode whose slices plainly differ in their units.

    Example:
        >>> model = tc.complete(x, tc.Auto(effort=2, max_rank=3))
        >>> model.summary.settings["effort"]
        2
    """

    effort: float = 1.0
    loss: Loss | Laplacian | None = None
    max_rank: int | None = None
    max_iter: int = 100_000
    root: bool | None = None
    blend: Mapping[str, float] | None = None
    extra_methods: Sequence[Method | Solver] = ()
    standardise: int | None = None

    def __post_init__(self) -> None:
        self.loss = convert_loss(self.loss)
        if isinstance(self.extra_methods, list | tuple):
            self.extra_methods = tuple(parse_setting(each, Method, Solver) for each in self.extra_methods)

    def __call__(self, data: Any, **options: Any) -> Model:
        """Fit the data, and return the model. This is `complete(data, self, **options)`."""
        from tensorcomp.completion import complete  # which is built on this module

        return complete(data, self, **options)

    @staticmethod
    def takes(loss: object) -> bool:
        """Return whether a race can be held with this loss."""
        return isinstance(loss, Loss | Laplacian)

    def settings(self) -> dict[str, Any]:
        """Return the options as plain data."""
        return export_settings(self)

    def check(self) -> None:
        """Raise a TypeError or a ValueError if the options are wrong."""
        require_number("effort", self.effort, above=0)
        require_integer("max_iter", self.max_iter, at_least=1)
        if self.max_rank is not None:
            require_integer("max_rank", self.max_rank, at_least=1)
        if self.root is not None:
            require_flag("root", self.root)
        if self.standardise is not None and self.standardise is not False:
            require_integer("standardise", self.standardise, at_least=0)
        if self.loss is not None and not self.takes(self.loss):
            raise TypeError(f"loss must be an object such as tensorcomp.losses.Square(), got {self.loss!r}")
        require_instance("extra_methods", self.extra_methods, tuple, "[tensorcomp.GCG()]")
        for extra in self.extra_methods:
            require_instance("each of extra_methods", extra, Method | Solver, "tensorcomp.GCG()")
        is_positive_only = self.loss is not None and self.loss.entry_loss.positive_only
        if is_positive_only and (self.root or self.blend or self.extra_methods):
            raise ValueError("Implicit has one method of its own, so it takes no root, blend or extra_methods")
        if self.blend is not None and not isinstance(self.blend, Mapping):
            raise ValueError(f'blend must map methods to shares, as in {{"VariationalCP": 1}}, got {self.blend!r}')
        for method, share in (self.blend or {}).items():
            require_number(f"the share of {method}", share, above=0)

    def check_data(self, data: Observations, loss: Loss | Laplacian) -> None:
        """Raise a ValueError if the loss, or a solver among the extra methods, does not suit the user's data."""
        loss.check(data.shape)
        if (self.standardise or 0) >= data.order:
            raise ValueError(f"standardise must be a mode from 0 to {data.order - 1}, or False, got {self.standardise}")
        if is_sharded(data):
            VariationalCP(loss=loss).check(data)
        for extra in self.extra_methods:
            if isinstance(extra, Solver):
                replace(extra, loss=extra.loss.with_entry_loss(loss.entry_loss)).check(data)

    def build_methods(
        self, data: Observations, loss: Loss | Laplacian, structure: Structure, has_rivals: bool
    ) -> tuple[Method, ...]:
        """Return the methods to race on these entries, the likeliest winners first.

        Without `has_rivals`, the first of the built-in methods is the only one.

        Raises:
            ValueError: if a method that `blend` names is unknown, or does not suit the entries or the loss.
        """
        methods = {method.name: method for method in self._list_built_in(structure, adapt_loss(loss.entry_loss))}
        first = next(iter(methods))
        if isinstance(loss, Laplacian):
            methods[GRAPH_PRIOR] = GraphEntrant.from_effort(loss, data, self.effort, self.max_rank)
        if not has_rivals:
            methods = {first: methods[first]}
        if self.effort < LEAST_EFFORT and self.blend is None:
            own = (method.name for method in structure.build_methods())
            kept = {first, GRAPH_PRIOR, Effects.name, SidePrior.name, *own}
            methods = {name: each for name, each in methods.items() if name in kept}

        asked = {first}
        for extra in self.extra_methods:
            entrant = Entrant(make_solver_method(extra)) if isinstance(extra, Solver) else extra
            if entrant.name in asked:
                raise ValueError(f"the race already has a method named {entrant.name}. Give a subclass another name.")
            asked.add(entrant.name)
            methods[entrant.name] = entrant
        self._check_blend(methods, loss.entry_loss)
        if not is_sharded(data):
            return tuple(methods.values())
        for name in sorted({*asked, *(self.blend or ())}):
            if name not in methods or not methods[name].shards:
                raise ValueError(f"{name} needs all the entries on one process: {SHARDED_SOLVERS}")
        return tuple(method for method in methods.values() if method.shards)

    def _list_built_in(self, structure: Structure, loss: Loss) -> list[Method]:
        base, own = Variational(), structure.build_methods()
        if loss.link.predicts_labels:
            own = [LogOdds(method) for method in own]
        core = CoreEntrant.from_effort(base, self.effort, self.max_rank)
        if loss.is_tightened:  # its scale changes as the fit improves, and the base model's loss is fixed
            solver = VariationalCP(max_rank=self.max_rank, tol=TOLERANCE / self.effort)
            return [Entrant(make_solver_method(solver)), *own, Effects(), Entrant(core.method)]
        kriging, effects, side = Kriging(base), Effects(), SidePrior(base)
        return [
            base,
            *own,
            effects,
            side,
            LocalKriging(side),
            PairEffects(effects),
            SliceNoise(base),
            kriging,
            kriging.make_guided(),
            Sampling(base, kriging),
            core,
            DenseEntrant.from_effort(self.effort, self.max_rank),
        ]

    def _check_blend(self, methods: Mapping[str, Method], loss: Loss) -> None:
        """Raise unless `blend` names only known methods. One of another structure is passed over."""
        known = dict.fromkeys([GRAPH_PRIOR, *methods, *METHOD_NAMES])
        for name in self.blend or ():
            if name not in known:
                raise ValueError(f"blend must map some of {', '.join(known)} to shares, got {self.blend!r}")
            if name == GRAPH_PRIOR and name not in methods:
                raise ValueError(f"{name} needs a Laplacian loss")
            if name in methods and not methods[name].takes(loss):
                raise ValueError(f"{name} takes only Square(), so it cannot be in the blend with {loss!r}")

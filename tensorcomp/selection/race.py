"""The automatic choice: race the methods on held-out entries, blend the best, and refit them on everything."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.losses import Logistic, Loss, Square, weigh
from tensorcomp.models.blend import Blend
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Form
from tensorcomp.models.packing import pack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Status, Trial
from tensorcomp.observations import Observations, Pattern, assemble, forget_orderings
from tensorcomp.selection import blending, methods, path
from tensorcomp.selection.auto import Auto
from tensorcomp.selection.folds import RACE_SHARE, Entry, Fold
from tensorcomp.selection.holdout import hold_out_like_gaps
from tensorcomp.selection.units import scaled, with_unit_weights
from tensorcomp.solvers.monitor import Monitor

GUIDE = "VariationalCP"
# With fewer entries than this, none can be spared.
FEWEST_ENTRIES = 20
# Small data get more folds, so that about this many entries take part in all of them together.
FOLDED_ENTRIES, MOST_FOLDS = 7_000, 2
# The values and their roots are compared at this rank, if noise in proportion to the root gains so many nats an entry.
ROOT_RANK, ROOT_GAIN = 12, 0.05
# The evidence, in nats, that counts as structure.
STRUCTURE = 3.0
# A blend is kept, in place of the guide alone, if it gains this share of the mean misfit, and either the second share
# or a standard error.
LEAST_GAIN, SURE_GAIN = 2e-3, 0.02


class Result(NamedTuple):
    form: Form
    scaling: Scaling
    status: Status
    held_out: tuple[Tensor, Observations] | None  # scaled
    doubts: Sequence[Tensor]
    blend: dict[str, float]  # empty if no structure was found
    trials: tuple[Trial, ...]
    sides: tuple[int, ...]  # of the held-out blocks


class Task(NamedTuple):
    auto: Auto
    loss: Loss
    scalings: Sequence[Scaling]  # of the values, then of their roots; or only the one to use
    dtype: torch.dtype
    monitor: Monitor
    seed: int


def race(task: Task, data: Observations, valid: Observations | None, start: CP | None) -> Result:
    """`data` and `valid` are in the user's units. With a `start`, the blend is given and nothing is held out."""
    generator = torch.Generator("cpu").manual_seed(task.seed)
    parts: Sequence[tuple[Observations, Observations | None]] = [(data, valid)]
    sides = (1,) * data.order
    if valid is None and start is None and data.count >= FEWEST_ENTRIES:
        count = min(task.auto.effort * FOLDED_ENTRIES / data.count, MOST_FOLDS * task.auto.effort)
        parts, sides = hold_out_like_gaps(data, max(1, int(count)), generator)

    def fold(number: int, scaling: Scaling) -> Fold:
        train, held = (part and scaled(part, scaling, task.dtype) for part in parts[number])
        assert train is not None
        return Fold(
            task.auto, task.loss, scaling, train, held, task.monitor, task.seed * 100 + number, len(parts), start
        )

    first = _in_best_scaling([partial(fold, 0, each) for each in task.scalings])
    entries, seconds = _first_round(first, task, blending.BLOCK_TIE if max(sides) > 1 else 1.0)
    rounds = [(first, entries)]
    survivors = [name for name, entry in entries.items() if name == GUIDE or entry.status in path.ORDINARY]
    for number in range(1, len(parts)):
        if task.monitor.exhausted(RACE_SHARE * number / (number + 1)):
            break
        later = fold(number, first.scaling)
        later.processes = first.processes
        rounds.append((later, {name: methods.enter(later, name) for name in survivors}))

    held = None if first.held is None else _pooled([each.held for each, _ in rounds if each.held])
    predictions = {name: torch.cat([found[name].held_out for _, found in rounds]) for name in survivors}
    scaling, everything = first.scaling, scaled(data, first.scaling, task.dtype)
    mean = weigh(everything.values, everything).mean() * isinstance(task.loss, Square)
    blend = _choose_blend(task, first, predictions, held, mean, max(sides) > 1)
    blended = sum(
        (share * predictions[name] for name, share in blend.items()), mean * (not blend) + 0 * predictions[GUIDE]
    )
    if scaling.root and held is not None:
        scaling = replace(scaling, lift=float(weigh((blended - held.values).square(), held).mean()))

    form, status = _assembled(rounds, blend, None if parts[0][0] is data else everything, task.monitor)
    if not blend:
        form = CP.constant(data.shape, mean)
    errors = {name: first.error(entry.held_out) for name, entry in entries.items()}
    errors |= {name: first.scaling.error(task.loss, each, held) for name, each in predictions.items() if held}
    trials = tuple(
        Trial(name, None if held is None else errors[name], blend.get(name, 0.0), seconds[name], name not in survivors)
        for name in entries
    )
    doubts = first.outcome.point.state.doubts
    return Result(form, scaling, status, None if held is None else (blended, held), doubts, blend, trials, sides)


def _in_best_scaling(makers: Sequence[Callable[[], Fold]]) -> Fold:
    plain = makers[0]()
    if len(makers) == 1 or plain.held is None:
        return plain
    point = plain.grow(ROOT_RANK)
    if plain.monitor.exhausted(RACE_SHARE / 2) or _root_gain(plain, point.state.predicted) < ROOT_GAIN:
        return plain
    root = makers[1]()
    # The residuals have spoken for the roots, so only a clear loss overrules them.
    units = (plain.scaling.scale / root.scaling.scale**2) ** 2
    misfits = plain.misfits(point.held_out) * units, root.misfits(root.grow(ROOT_RANK).held_out)
    return plain if blending.clearly_lower(*misfits) else root


def _root_gain(fold: Fold, predicted: Tensor) -> float:
    """The log-likelihood an entry that is gained by noise whose variance is in proportion to the prediction."""
    squares = weigh((predicted - fold.train.values).square(), fold.train)
    variances = (predicted + fold.scaling.offset / fold.scaling.scale).clamp(min=0)
    variances = variances + 0.05 * variances.mean()
    return float((squares.mean() / (squares / variances).mean()).log().sub(variances.log().mean()).nan_to_num(0)) / 2


def _first_round(fold: Fold, task: Task, tie: float) -> tuple[dict[str, Entry], dict[str, float]]:
    """Each method's entry and seconds. Errors within `tie` times the leader's count as level with it."""
    entries, seconds = {GUIDE: methods.enter(fold, GUIDE)}, {GUIDE: task.monitor.seconds}
    racing = task.auto.blend is None
    can_race = racing and fold.held and not task.monitor.exhausted(RACE_SHARE)
    fold.leader = tie * fold.error(entries[GUIDE].held_out) if can_race else math.inf
    for name in methods.suited(fold) if can_race else task.auto.blend or ():
        if name not in entries and not task.monitor.exhausted(RACE_SHARE):
            began = task.monitor.seconds
            entries[name] = methods.enter(fold, name)
            seconds[name] = task.monitor.seconds - began
            fold.leader = min(fold.leader, tie * fold.error(entries[name].held_out)) if racing else math.inf
    return entries, seconds


def _choose_blend(
    task: Task, fold: Fold, predictions: dict[str, Tensor], held: Observations | None, mean: Tensor, blocks: bool
) -> dict[str, float]:
    if task.auto.blend is not None:
        shares = {name: share for name, share in task.auto.blend.items() if name in predictions}
        total = math.fsum(shares.values())
        return {name: share / total for name, share in shares.items()} or ({GUIDE: 1.0} if task.auto.blend else {})
    flat = float(task.loss.value(mean.expand(fold.train.count), fold.train))
    nats = flat - fold.outcome.point.objective
    nats *= 1 if isinstance(task.loss, Logistic) else fold.train.count / (2 * flat or 1)
    if held is None:
        return {GUIDE: 1.0} if nats > 0 else {}

    stride = -(-held.count // blending.MOST_ENTRIES)
    sample = _pooled([held], stride)

    def misfits(predicted: Tensor) -> Tensor:
        return task.loss.misfits(*fold.scaling.compared(predicted, sample))

    table = torch.stack(list(predictions.values()))[:, ::stride]
    found = blending.blend_shares(table, misfits, torch.Generator("cpu").manual_seed(task.seed))
    blended, alone = misfits(found @ table), misfits(table[0])
    if nats < STRUCTURE and not blending.clearly_lower(blended, misfits(mean.expand(sample.count))):
        return {}
    gain = 1 - float(blended.mean() / alone.mean())
    if blocks:
        found = blending.hedged(found, misfits(table))
    elif not (gain > SURE_GAIN or (gain > LEAST_GAIN and blending.clearly_lower(blended, alone, 1.0))):
        return {GUIDE: 1.0}
    shares = {name: round(share, 3) for name, share in zip(predictions, found.tolist(), strict=True) if share}
    return {name: share / math.fsum(shares.values()) for name, share in shares.items()}


def _assembled(
    rounds: Sequence[tuple[Fold, dict[str, Entry]]],
    blend: dict[str, float],
    data: Observations | None,
    monitor: Monitor,
) -> tuple[Form, Status]:
    """Each fold's fits go on to all the `data`, as far as the limits allow, and are averaged."""
    status = monitor.exhausted(RACE_SHARE) or "converged"
    for fold, _ in rounds:
        forget_orderings(fold.train)
    rounds = rounds[:1] if list(blend) == [GUIDE] else rounds
    forms: dict[tuple[int, str], Form] = {}
    for name in sorted(blend, key=blend.__getitem__, reverse=True):
        # Kriging has one answer, whichever fold it starts from.
        for number, (_, entries) in enumerate(rounds[:1] if name.endswith("kriging") else rounds):
            forms[number, name] = entries[name].form
            if data is not None and not monitor.exhausted(1.0):
                form, ended = entries[name].refit(data)
                forms[number, name] = form if ended in (*path.ORDINARY, "max_iter") else forms[number, name]
    status = monitor.exhausted(1.0) or status
    guide = forms.get((0, GUIDE), rounds[0][1][GUIDE].form)
    if list(blend) in ([GUIDE], []):
        return guide, status
    assert isinstance(guide, CP)
    shares = [blend[name] / sum(name == other for _, other in forms) for _, name in forms]
    numbers = sum(tensor.numel() for form in forms.values() for tensor in pack(form)[1].values())
    return Blend.of(list(forms.values()), shares, guide, numbers), status


def _pooled(parts: Sequence[Observations], stride: int = 1) -> Observations:
    """For scoring only: the entries are not sorted."""
    indices = torch.cat([part.indices for part in parts], 1)[:, ::stride].contiguous()
    values = torch.cat([part.values for part in parts])[::stride]
    weights = [part.weights for part in parts if part.weights is not None]
    return with_unit_weights(
        assemble(Pattern(indices, parts[0].shape), values, torch.cat(weights)[::stride] if weights else None)
    )

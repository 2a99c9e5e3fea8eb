"""The methods that take part in a race, each fitted to one fold. Budgets are in multiplications, at an effort of 1."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from tensorcomp.losses import Loss, Square, weigh
from tensorcomp.memory import available_bytes
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Dense, Form, WithOffsets
from tensorcomp.models.summary import Phase, Status
from tensorcomp.observations import Observations, assemble, pattern_of
from tensorcomp.selection import fitting, path
from tensorcomp.selection.choice import suits_admm
from tensorcomp.selection.folds import RACE_SHARE, TREND_RANK, Entry, Fold
from tensorcomp.solvers import ADMM, CoreNORT, Solver, gibbs, kriging
from tensorcomp.solvers.base import Problem
from tensorcomp.solvers.loop import Leg, Loop

LEAST_EFFORT = 0.5
# The tolerance of the last sweeps, and the most that are taken to go on from the guide.
TOLERANCE, REFIT_SWEEPS = 1e-3, 30
# Sampling: the work of a chain, of one sweep at most, and of one however small; bounds on its sweeps; samples kept.
CHAIN_WORK, SAMPLE_WORK, OVERHEAD = 1.5e10, 4e8, 5e7
FEWEST_SWEEPS, MOST_SWEEPS, BURN_IN = 50, 140, 0.1
MOST_SAMPLES, SAMPLED_NUMBERS, SAMPLES_ON_TRIAL = 40, 3e7, 10
# Kriging: the most work in a product, steps of the solve, and rounds of learning, which are more below so many cells.
PRODUCT_WORK, STEPS, ROUNDS, ROUND_CELLS = 1e10, 28, 5, 100_000
# It is tried if adjacent residuals of the trend are this much alike, and its error within this multiple of the best.
LEAST_CORRELATION, WORST_TREND = 0.1, 5.0
# A guide whose error is beyond this multiple of the best has nothing to teach it.
WORST_GUIDE = 1.4
# The iterations of each paper's solver, and those before it can be dropped.
ITERATIONS: dict[type[Solver], tuple[int, int]] = {CoreNORT: (30, 15), ADMM: (140, 60)}


def suited(fold: Fold) -> Iterator[str]:
    """The methods that fit these data, the likeliest winners first."""
    data, effort = fold.train, fold.auto.effort
    if effort < LEAST_EFFORT:
        return
    tensor = sum(size > 1 for size in data.shape) > 2
    if isinstance(fold.loss, Square):
        yield "slice_noise"
        if local := _has_local_detail(fold):
            yield "kriging"
            if fold.error(fold.grow().held_out) < WORST_GUIDE * fold.leader:
                yield "guided_kriging"
        # A matrix with nothing ordered has a posterior that the approximation fits well.
        if (tensor or local or effort > 2) and _sample_count(fold) > 1:
            yield "sampling"
    if tensor:  # on a matrix, a core adds nothing to CP
        yield from ("CoreNORT", "ADMM") if suits_admm(data, effort) else ("CoreNORT",)


def enter(fold: Fold, method: str) -> Entry:
    if method in ("CoreNORT", "ADMM"):
        return _penalised(fold, CoreNORT if method == "CoreNORT" else ADMM)
    if method in ("VariationalCP", "slice_noise"):
        return _variational(fold, method)
    if not isinstance(fold.loss, Square):
        raise ValueError(f"{method} takes only Square(), so it cannot be in the blend for labels")
    return _sampled(fold) if method == "sampling" else _kriged(fold, method)


def _variational(fold: Fold, method: str) -> Entry:
    point, status, sweeps = fold.grow(), fold.outcome.status, math.ceil(REFIT_SWEEPS * max(fold.auto.effort, 1))
    solver = replace(fold.loop.solver, slice_noise=method == "slice_noise")  # type: ignore[call-arg]
    if method == "slice_noise":
        loop = Loop(solver, point.problem, fold.held, fold.branch(method, RACE_SHARE, 4, sweeps), point.state)
        status, point = loop.run(Leg("search", path.STAGE_TOL, watches=False))
        status = "converged" if status == "max_iter" else status

    def refit(data: Observations) -> tuple[Form, Status]:
        problem = replace(point.problem, data=data)
        monitor = fold.branch(method, 1, max_iter=sweeps)
        loop = Loop(solver, problem, None, monitor, solver.moved(problem, point.state))
        status, refitted = loop.run(Leg("fit", TOLERANCE / max(fold.auto.effort, 1)))
        return refitted.state.form, status

    return Entry(point.state.form, point.held_out, status, refit)


def _sampled(fold: Fold) -> Entry:
    guide, effort, rank = fold.grow().state.form, fold.auto.effort, _sampled_rank(fold)
    affordable = CHAIN_WORK * effort / fold.folds / (gibbs.sweep_work(fold.train, rank) + OVERHEAD)
    sweeps = round(min(max(affordable, FEWEST_SWEEPS), MOST_SWEEPS * effort / fold.folds))
    solver, problem = gibbs.Gibbs(max_rank=rank), Problem(fold.train, 0.0, fold.generator("sampling"))
    state = solver.resume(problem, guide)

    def average(data: Observations, phase: Phase) -> tuple[CP, Status]:
        nonlocal state
        racing = phase == "search"
        monitor = fold.branch("sampling", RACE_SHARE if racing else 1, SAMPLES_ON_TRIAL * racing)
        samples: list[CP] = []
        total, at, status = data.values.new_zeros(1), replace(problem, data=data), None
        length = sweeps // 2 if racing and fold.held else sweeps  # a trial need only tell if the method is of use
        stride = math.ceil(length * (1 - BURN_IN) / max(_sample_count(fold), 1))
        for sweep in range(1, length + 1):
            if status := monitor.exhausted(1.0):
                break
            state = solver.step(at, state)
            if sweep >= BURN_IN * length and (length - sweep) % stride == 0:
                samples.append(state.form)
                total = total + fold.held_out(state.form) if racing else total[:0]
                monitor.record(fold.record(phase, state.predicted, data, total / len(samples), state.form.ranks))
        return CP.mean(samples or [guide]), status or "converged"

    form, status = average(fold.train, "search")
    return Entry(form, fold.held_out(form), status, lambda data: average(data, "fit"))


def _sampled_rank(fold: Fold) -> int:
    least = fold.grow().ranks[0]
    rank = int(min(2 * least + 8, fold.auto.max_rank or math.inf))
    while rank > least and gibbs.sweep_work(fold.train, rank) > fold.auto.effort * SAMPLE_WORK:
        rank -= 1
    return rank


def _sample_count(fold: Fold) -> int:
    return min(MOST_SAMPLES, int(SAMPLED_NUMBERS / (fold.folds * sum(fold.train.shape) * max(_sampled_rank(fold), 1))))


def _kriged(fold: Fold, method: str) -> Entry:
    trend, monitor = fold.trend, fold.branch(method, RACE_SHARE)
    residuals = _residuals(fold.train, trend)
    size = float(residuals.square().mean().sqrt()) or 1.0
    if method not in fold.processes:
        fold.processes[method] = _learned(fold, method, residuals / size)
    process, known = fold.processes[method], residuals.new_zeros((math.prod(trend.shape), 1))

    def predict(data: Observations, phase: Phase) -> tuple[Form, Status]:
        nonlocal known
        grid, steps = kriging.Grid.of(data, _residuals(data, trend) / size), STEPS * math.sqrt(fold.auto.effort)
        for coefficients in process.solve(grid, grid.values[None], known[grid.cells].T, math.ceil(steps)):  # noqa: B007
            if status := fold.monitor.exhausted(RACE_SHARE if phase == "search" else 1.0):
                break
        known = grid.spread(coefficients)
        detail = process.smoother(grid)(coefficients).view(data.shape).mul_(size)
        form = Dense(detail.add_(trend.dense()), trend.ranks)
        held_out = fold.held_out(form) if phase == "search" else data.values[:0]
        monitor.record(fold.record(phase, form.values(data.indices), data, held_out, trend.ranks))
        return form, status or "converged"

    form, status = predict(fold.train, "search")
    return Entry(form, fold.held_out(form), status, lambda data: predict(data, "fit"))


def _learned(fold: Fold, method: str, residuals: Tensor) -> kriging.Process:
    guide, generator = fold.trend if method == "kriging" else fold.grow().state.form, fold.generator(method)
    process = kriging.Process.guided(guide.plus(CP.constant(guide.shape, -fold.train.values.mean())))
    cheapness = min(max(ROUND_CELLS / math.prod(guide.shape), 1), 6)
    for left in reversed(range(rounds := math.ceil(ROUNDS * math.sqrt(fold.auto.effort * cheapness)))):
        if not fold.monitor.exhausted(RACE_SHARE):
            process = process.improved(fold.train, residuals, 1.0 if left > rounds / 6 else 0.5, generator)
    return process


def _has_local_detail(fold: Fold) -> bool:
    data = fold.train
    room = available_bytes(data.device) / (12 * data.dtype.itemsize)  # the dense tensors alive in a solve
    if kriging.product_work(data.shape) > fold.auto.effort * PRODUCT_WORK or math.prod(data.shape) > room:
        return False
    guide = fold.grow().state.form.normalised()
    leading = guide.select(guide.weights.argsort(descending=True)[:TREND_RANK])
    # The leading components are a free but crude trend, which screens out most data without a fit.
    if kriging.neighbour_correlation(data, _residuals(data, leading)) < LEAST_CORRELATION:
        return False
    if fold.error(fold.held_out(fold.trend)) > WORST_TREND * fold.leader:
        return False
    return kriging.neighbour_correlation(data, _residuals(data, fold.trend)) > LEAST_CORRELATION


def _penalised(fold: Fold, kind: type[Solver]) -> Entry:
    name, (iterations, probation), auto = kind.__name__, ITERATIONS[kind], fold.auto
    solver = kind(loss=fold.loss, max_rank=auto.max_rank, tol=TOLERANCE / auto.effort)
    mean = float(weigh(fold.train.values, fold.train).mean()) if isinstance(fold.loss, Square) else 0.0
    mean *= abs(mean) > solver.centres_beyond * math.sqrt(max(1 - mean**2, 0))

    def measure(loss: Loss, predicted: Tensor, data: Observations) -> float:
        return fold.scaling.error(loss, predicted + mean, _shifted(data, mean))

    def job(share: float, probation: int) -> fitting.Job:
        monitor = fold.branch(name, share, probation, math.ceil(iterations * auto.effort))
        monitor.measure = measure
        return fitting.Job(solver, monitor, fold.generator(name))

    def restored(fit: fitting.Fit) -> tuple[Form, Status]:
        offsets = tuple(fold.train.values.new_full((size,), mean / fold.train.order) for size in fold.train.shape)
        return WithOffsets(fit.form, offsets), "converged" if fit.status == "max_iter" else fit.status

    train = _shifted(fold.train, -mean)
    if fold.held is None:
        form, status = restored(fitting.fit(job(1, 0), train, None))
        return Entry(form, fold.held_out(form), status, lambda _: (form, status))
    chosen = fitting.choose(job(RACE_SHARE, probation), train, _shifted(fold.held, -mean))

    def refit(data: Observations) -> tuple[Form, Status]:
        return restored(fitting.refit(job(1, 0), chosen, _shifted(data, -mean), None))

    form, status = restored(chosen.result())
    return Entry(form, fold.held_out(form), status, refit)


def _residuals(data: Observations, form: Form) -> Tensor:
    return data.values - form.values(data.indices)


def _shifted(data: Observations, shift: float) -> Observations:
    return assemble(pattern_of(data), data.values + shift, data.weights) if shift else data

"""`VariationalCP` when it is asked for by name."""

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.stopping import Outcome
from tensorcomp.methods.penalised import path
from tensorcomp.methods.penalised.method import SolverMethod
from tensorcomp.methods.variational.restarts import grow_with_restarts
from tensorcomp.observations import Observations


class VariationalMethod(SolverMethod):
    """It has no strength to search for. Its rank grows instead, and a robust loss is tightened between growths."""

    def best_stage(self, loop: Loop, data: Observations) -> Outcome:
        while True:
            *_, outcome = grow_with_restarts(loop)
            if path.enter_stage(loop, 0.0) or outcome.cut_short:
                return outcome._replace(iterate=loop.iterate)

    def adapt(self, loop: Loop) -> None:
        self.best_stage(loop, loop.problem.data)

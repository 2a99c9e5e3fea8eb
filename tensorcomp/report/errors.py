"""How the printout and the report put errors beside each other."""

from collections.abc import Sequence

from tensorcomp.models.summary import Trial


def format_ratio(error: float, reference: float) -> str:
    """Return an error as a multiple of another, such as "2.35 times", which cannot be taken for an error itself."""
    if error == reference:
        return "1.00 times"
    if error > 1000 * reference:
        return "over 1,000 times"
    ratio = error / reference
    return f"{ratio:.2f} times" if ratio < 10 else f"{ratio:,.0f} times"


def list_trials(trials: Sequence[Trial]) -> list[tuple[str, str, str]]:
    """Return each method of a race, its error as a multiple of the best one's, and what became of it.

    The race's own errors are on the scale that it fitted, so they would only rival the stated one.
    """
    best = min((trial.valid_error for trial in trials if trial.valid_error is not None), default=0.0)
    rows = []
    for trial in trials:
        ratio = "" if trial.valid_error is None else format_ratio(trial.valid_error, best)
        fate = f"{trial.share:.0%} of the blend" if trial.share else "not used"
        rows.append((trial.method, ratio, "dropped" if trial.dropped else fate))
    return rows

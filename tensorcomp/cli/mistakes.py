"""The errors that a user may have caused, each as one line."""

import re

from hydra.errors import HydraException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

MISTAKES = (ValueError, TypeError, OSError, MemoryError, ImportError, HydraException, OmegaConfBaseException)


def explain_error(error: Exception) -> str:
    """Return an error's message in one line, with Hydra's own put in the user's terms."""
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if "Could not find 'hydra/launcher/joblib'" in text:
        return "runs in parallel need the extra joblib. Install it with: pip install hydra-joblib-launcher"
    if choice := re.search(r"Could not find '(\w+)/(.*)'\s+Available options in '\w+':\n((?:\t.*\n)+)", text):
        return f"{choice[1]} must be one of {', '.join(choice[3].split())}, got {choice[2]}"
    if unknown := re.match(r"Could not override '(.*)'", text):
        return f"{unknown[1]} is not an option here. See tensorcomp --help"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be given"
    if sweep := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{sweep[1]} has several values. Add --multirun to try each, or write a list as [a,b]"
    if isinstance(error, HydraException | OmegaConfBaseException):
        cause = f" ({str(error.__cause__).splitlines()[0]})" if str(error.__cause__ or "") else ""
        return text.splitlines()[0] + cause
    return " ".join(text.splitlines())

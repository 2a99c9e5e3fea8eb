"""Letting file names past Hydra's override grammar, which rejects spaces, accents, commas and more."""

import os.path
import re

from omegaconf import OmegaConf

PATH_OPTIONS = (
    *("output", "queries", "model", "dataset.path", "dataset.mask", "checkpoint"),
    *("loss.affinity", "loss.edges", "loss.coordinates", "loss.features"),
)
MAPPINGS = ("bounds", "dataset.kinds")
# Hydra's flags that take the next argument as their value.
VALUED_FLAGS = (
    *("--cfg", "-c", "--package", "-p", "--info", "-i"),
    *("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd"),
)


def to_overrides(arguments: list[str]) -> list[str]:
    """Hydra's arguments, flags first. A bare FILE becomes `dataset=file dataset.path=FILE`."""
    paths: list[str] = []
    OmegaConf.register_new_resolver("path", paths.__getitem__, replace=True)

    def verbatim(option: str, path: str) -> str:
        paths.append(path)
        return f"{option}=${{path:{len(paths) - 1}}}"

    sweep = "--multirun" in arguments or "-m" in arguments
    flags, overrides, files = [], [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        option, _, value = argument.partition("=")
        if previous in VALUED_FLAGS or argument.startswith("-"):
            flags.append(argument)
        elif os.path.isfile(argument) or not re.match(r"[+~]*[\w.@/]+=|~\w", argument):  # noqa: PTH113 (never raises)
            files.append(argument)
        elif option in PATH_OPTIONS and not re.match(r"""['"{]|.*\$\{""", value) and not (sweep and option != "output"):
            overrides.append(verbatim(option, value))
        elif option in MAPPINGS and value.startswith("{"):
            overrides.append(f"++{argument}")  # its keys are new to the config
        else:
            overrides.append(argument)
    if len(files) > 1:
        raise ValueError(f"give one file, and options as name=value; got {', '.join(files)}")
    if files:
        overrides = ["dataset=file", verbatim("dataset.path", files[0]), *overrides]
    return flags + overrides

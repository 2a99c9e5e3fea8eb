"""One run: read, fit, write."""

from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tensorcomp.cli import display, results
from tensorcomp.cli.parts import build, build_solver
from tensorcomp.completion import complete
from tensorcomp.io.source import Source

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def run(config: DictConfig) -> None:
    options = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    if options["dtype"] not in DTYPES:
        raise ValueError(f"dtype must be float32 or float64, got {options['dtype']}")
    folder, hydra = Path(str(options["output"])).expanduser(), HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        folder /= str(hydra.job.num)

    source: Source = build(options["dataset"])
    results.check_folder(folder, options["overwrite"], options["dataset"].get("path"))
    display.show_source(source)
    solver = build_solver(options, source.data)
    with display.progress_bar() as progress:
        model = complete(
            source.data,
            solver,
            seed=options["seed"],
            device=options["device"],
            time_limit=options["time_limit"],
            progress=progress,
            dtype=DTYPES[options["dtype"]],
            bounds=options["bounds"],
        )
    metrics = results.measure(model, source)
    display.show_result(model, metrics, results.write(folder, model, source, metrics))

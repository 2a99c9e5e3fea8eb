"""One of Hydra's jobs: a single run, or a run of a sweep, whose failure must not end the others."""

import multiprocessing
import os
import re
import sys
import traceback
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tensorcomp.cli import display, folders, records, results, tasks
from tensorcomp.cli.config import Options, to_path
from tensorcomp.cli.mistakes import MISTAKES, explain_error
from tensorcomp.cli.results import Metrics
from tensorcomp.support.devices import explain_out_of_memory, find_device
from tensorcomp.support.errors import require_flag, require_integer

INPUT_FILES = ("queries", "model", "exclude")
# A config that an earlier release saved lacks these.
LATER_OPTIONS = {"task": "complete", "rank": None, "nonnegative": False, "below": None, "above": None}
LATER_OPTIONS |= {"features": None, "coordinates": None}
DATASET_FILES = ("path", "mask", "test", "valid")


def run_job(job: DictConfig, mailbox: Path) -> None:
    """Run the task that one of Hydra's configs describes.

    A run of a sweep leaves its row in the `mailbox`, since it may be in a process of its own.
    """
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        _run_in_sweep(job, mailbox)
        return
    options = _resolve_options(job)
    _run_task(options, to_path(options["output"]), {"fingerprint": _take_fingerprint(options)})


def _run_in_sweep(job: DictConfig, mailbox: Path) -> None:
    hydra = HydraConfig.get()
    number, folder = hydra.job.num, to_path(job.output) / str(hydra.job.num)
    row: dict[str, Any] = {"run": number, "folder": str(folder), "metric": job.metric}
    row["overwrites"] = job.overwrite is True and not job.inspect
    row["options"] = _list_overrides(job, hydra.overrides.task)
    letter = mailbox / f"{number}.json"
    records.write_record(letter, row | {"status": "failed", "reason": "it was interrupted, or its process died"})
    try:
        row |= _run_unless_finished(_resolve_options(job), folder)
    except Exception as error:
        is_refused = isinstance(error, ValueError | TypeError)
        row |= {"status": "refused" if is_refused else "failed", "reason": explain_error(error)}
        if not isinstance(error, MISTAKES):
            traceback.print_exc()
        print(f"error: run {number}: {row['reason']}", file=sys.stderr, flush=True)
    records.write_record(letter, row)


def _run_unless_finished(options: Options, folder: Path) -> dict[str, Any]:
    """Return the record of this very run from its folder; or else run it, over anything that it left unfinished."""
    fingerprint, earlier = _take_fingerprint(options), records.read_record(folder)
    is_same = earlier.get("fingerprint") == fingerprint
    has_files = all((folder / name).exists() for name in earlier.get("files", ()))
    if is_same and "status" in earlier and has_files and options["overwrite"] is not True:
        display.show_line("Run", f"skipped, as {folder} holds its results")
        return earlier
    options = options | {"device": _choose_device(options["device"])}
    if is_same:
        options |= {"overwrite": True}
    if options["checkpoint"] is not None:  # a folder of checkpoints serves one fit
        options |= {"checkpoint": str(to_path(options["checkpoint"]) / fingerprint)}
    return _run_task(options, folder, {"fingerprint": fingerprint}, is_in_sweep=True)


def _run_task(options: Options, folder: Path, record: dict[str, Any], is_in_sweep: bool = False) -> dict[str, Any]:
    """Claim the output folder, run the task, and return the run's record."""
    require_flag("inspect", options["inspect"])
    require_flag("brief", options["brief"])
    require_integer("draws", options["draws"], at_least=0)
    if options["inspect"]:
        return _record_task(options, folder, record)
    claim = folder, options["overwrite"], _list_inputs(options)
    if tasks.is_sharded(options) and os.environ.get("RANK", "0") != "0":  # only the first process writes
        folders.check_folder(*claim)
        return _record_task(options, folder, record)
    with folders.claim_folder(*claim):
        if is_in_sweep:  # so that the same command may go over what this leaves unfinished
            records.write_record(folder / records.RECORD, record)
        return _record_task(options, folder, record)


def _record_task(options: Options, folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """Run the task, and complete the run's record."""
    device = find_device(options["device"])
    with records.watch_memory(device) as peak, explain_out_of_memory():
        metrics = tasks.choose_task(options)(options, folder)
    if metrics.get("status") == "stopped":  # by Ctrl-C, which should end a sweep too
        raise KeyboardInterrupt
    record = (
        record
        | _describe_run(metrics, folder)
        | {"device": metrics.get("device", str(device)), "peak_memory_mb": round(peak[0] / 1e6)}
    )
    if results.MODEL in record["files"] and metrics:
        records.write_config(folder, options)
        records.write_record(folder / records.RECORD, record)
    return record


def _describe_run(metrics: Metrics, folder: Path) -> dict[str, Any]:
    kept = {name: value for name, value in metrics.items() if re.match("(train|valid|test)_", name)}
    kept |= {
        name: metrics[name]
        for name in ("solver", "ranks", "parameters", "iterations", "seconds", "curve", "curve_name")
        if name in metrics
    }
    files = [name for name in (results.MODEL, results.METRICS) if (folder / name).exists()]
    return {
        "status": metrics.get("status", "done"),
        "metrics": kept,
        "files": files,
        "versions": records.list_versions(),
    }


def _resolve_options(job: DictConfig) -> Options:
    return LATER_OPTIONS | cast(Options, OmegaConf.to_container(job, resolve=True, throw_on_missing=True))


def _list_inputs(options: Options) -> list[Path]:
    names = [*(options["dataset"].get(name) for name in DATASET_FILES), *(options[name] for name in INPUT_FILES)]
    for name in tasks.SIDE_OPTIONS:
        if isinstance(options[name], dict):
            names += options[name].values()
    return [to_path(name) for name in names if name]


def _take_fingerprint(options: Options) -> str:
    return records.compute_fingerprint(options, _list_inputs(options))


def _list_overrides(job: DictConfig, overrides: list[str]) -> dict[str, str]:
    """Return the value that the command gave each option for this run, as text."""
    options = {}
    for override in overrides:
        name, _, value = override.lstrip("+").partition("=")
        if "${" in value:  # as a file's name is
            value = str(OmegaConf.select(job, name, throw_on_resolution_failure=False))
        if name not in records.INCIDENTAL:
            options[name] = value
    return options


def _choose_device(name: Any) -> Any:
    """Give each worker of a parallel sweep a GPU of its own in turn, unless the user named one."""
    worker = re.search(r"-(\d+)$", multiprocessing.current_process().name)
    if name not in ("auto", "cuda") or worker is None or torch.cuda.device_count() < 2:
        return name
    return f"cuda:{(int(worker[1]) - 1) % torch.cuda.device_count()}"

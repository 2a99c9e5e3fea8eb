"""One fit shared among several processes of one thread each."""

import gc
import json
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import tensorcomp as tc
from benchmarks.harness import Row
from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.models.forms import CP

SIZE, COUNT, RANK, SWEEPS = 200_000, 20_000_000, 16, 3
# The entries are made in so many parts, so that any number of processes has the same ones.
PARTS = 8


def shared_sweeps(_: Path) -> Iterator[Row]:
    """`VariationalCP` at rank 16 on 20 million entries, with three modes of 200,000. It starts from the true factors.

    The time is the best of three sweeps. Memory is the largest process's peak, with all that it holds.
    """
    for processes in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_work, (processes, Path(folder)), processes)
            results = [json.loads(file.read_text()) for file in Path(folder).glob("*.json")]
        yield {"Processes": processes} | {name: max(each[name] for each in results) for name in results[0]}


def _work(process: int, processes: int, folder: Path) -> None:
    torch.set_num_threads(1)
    make = tc.Observations
    if processes > 1:
        torch.distributed.init_process_group("gloo", f"file://{folder}/group", rank=process, world_size=processes)
        make = tc.distributed.shard
    truth = CP(torch.ones(RANK), tuple(torch.randn(3, SIZE, RANK, generator=torch.Generator().manual_seed(0))))
    without_entries = _bytes_held()
    data = make(*_entries(truth, range(process, PARTS, processes)), (SIZE,) * 3)
    kernels.sort_by_mode(data, 1)  # which sorts by every mode
    bytes_an_entry = (_bytes_held() - without_entries) / len(data.values)
    solver, problem = tc.VariationalCP(), Problem(data, 0.0, torch.Generator().manual_seed(0))
    with torch.inference_mode():
        state = solver.resume(problem, truth)
        seconds = []
        for _ in range(SWEEPS):
            began = time.perf_counter()
            state = solver.step(problem, state)
            seconds.append(time.perf_counter() - began)
    result = {
        "Seconds a sweep": round(min(seconds), 2),
        "Bytes held an entry": round(bytes_an_entry),
        "MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000),
    }
    (folder / f"{process}.json").write_text(
        json.dumps(result | {"Noise found": round(state.precision.item() ** -0.5, 4)})
    )


def _bytes_held() -> int:
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) is Tensor)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def _entries(truth: CP, parts: range) -> tuple[Tensor, Tensor]:
    length = COUNT // PARTS
    indices, values = torch.empty((3, len(parts) * length), dtype=torch.int32), torch.empty(len(parts) * length)
    for part, expand_row_indices, own_values in zip(parts, indices.split(length, 1), values.split(length), strict=True):
        draws = torch.Generator().manual_seed(part + 1)
        expand_row_indices[:] = torch.randint(SIZE, (3, length), generator=draws, dtype=torch.int32)
        own_values[:] = truth.values(expand_row_indices) + 0.5 * torch.randn(length, generator=draws)
    return indices, values

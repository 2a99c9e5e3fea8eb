"""One fit shared among several processes of one thread each."""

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
    data = make(*_entries(truth, range(process, PARTS, processes)), (SIZE,) * 3)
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
        "MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000),
    }
    (folder / f"{process}.json").write_text(
        json.dumps(result | {"Noise found": round(state.precision.item() ** -0.5, 4)})
    )


def _entries(truth: CP, parts: range) -> tuple[Tensor, Tensor]:
    indices, values = [], []
    for part in parts:
        draws = torch.Generator().manual_seed(part + 1)
        indices.append(torch.randint(SIZE, (3, COUNT // PARTS), generator=draws, dtype=torch.int32))
        values.append(truth.values(indices[-1]) + 0.5 * torch.randn(COUNT // PARTS, generator=draws))
    return torch.cat(indices, 1), torch.cat(values)

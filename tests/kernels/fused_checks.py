"""Run by test_fused.py in a process of its own, since Triton chooses its interpreter when it is first imported."""

import contextlib
import io
import os
import re
import sys
import warnings

import torch

import tensorcomp as tc
from planted import generator, planted
from tensorcomp import kernels
from tensorcomp.kernels import gpu
from tensorcomp.kernels.designs import Lookup, renumber_modes
from tensorcomp.kernels.gpu import launches, programs
from tensorcomp.solvers.shared import ar1
from tensorcomp.solvers.shared.ar1 import AR1Prior

PROGRAMS = "evaluate_entries", "sum_rows", "build_row_systems", "invert", "solve", "fit_chains", "draw_chains"


def run_passes(data, rank, draws):
    factors = [torch.randn(size, rank, generator=draws).to(data.values) for size in data.shape]
    narrow = [factor[:, :3] for factor in factors]
    core = torch.randn([3] * data.order, generator=draws).to(data.values)
    inner = Lookup(core.reshape(3, 3, -1), (0,) * data.order, {0: narrow[0]}) if data.order > 2 else None
    designs = [kernels.make_cp_design(factors, 1), kernels.make_tucker_design(core, narrow, 1, 10**6), inner]
    return [
        kernels.evaluate_cp(data.indices, factors),
        kernels.evaluate_tucker(data.indices, core, narrow),
        kernels.compute_mttkrp(data, factors, 1),
        *(list(kernels.iterate_row_systems(data, design, 1)) for design in designs if design),
    ]


def run_row_kernels(size, rank, device):
    draws = generator()
    designs = torch.randn(size, 3 * rank, rank, generator=draws).to(device)
    rows, moments, normal = torch.randn(3, size, rank, generator=draws).to(device)
    prior, costs = AR1Prior.learn(rows.cumsum(0), normal.square() / 100)
    plain = kernels.Systems(designs.mT @ designs, moments)
    coupled = prior.build_systems(*plain[:2], rows[:, 0].exp())
    drawn = AR1Prior.draw(rows.cumsum(0), rows.new_tensor(0.1), draws)
    return [
        costs,
        [drawn.levels, drawn.variances, drawn.correlations],
        coupled.ridges.log(),
        list(kernels.invert_rows(coupled, rows)),
        kernels.draw_rows(coupled, rows, normal),
        kernels.solve_rows(plain),
    ]


def agree(device):
    launches.PIECE = 70  # so that rows are cut
    for shape, rank, dtype in (
        ((90, 3), 5, torch.float32),
        ((14, 4, 9), 37, torch.float32),
        ((4, 3, 2, 5), 16, torch.float64),
    ):
        array = torch.tensor(planted(shape, seen=0.8).array, dtype=dtype, device=device)
        array[:, 1] = torch.nan
        data = tc.Observations.from_dense(array)
        weights = torch.linspace(1, 2, data.count, dtype=dtype) if rank == 37 else None
        data, results = tc.Observations(data.indices, data.values, shape, weights), []
        for os.environ["TENSORCOMP_BACKEND"] in ("triton", "torch"):
            results.append(run_passes(data, rank, generator()))
        torch.testing.assert_close(*results, atol=1e-3, rtol=1e-4)
    for size, rank in ((1, 3), (5, 16), (4, 19)):
        results = []
        for os.environ["TENSORCOMP_BACKEND"] in ("triton", "torch"):
            results.append(run_row_kernels(size, rank, device))
        torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)
    assert all(gpu.verdicts.values())
    assert {variant[0] for variant in gpu.verdicts} == set(PROGRAMS)


def build(_):
    """Each launch is compiled for three generations of GPU, in place of being run. It prints the bytes spilled."""
    import triton
    from triton.backends.compiler import GPUTarget

    types = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}

    class Compiling:
        def __init__(self, program):
            self.program = program

        def __getitem__(self, grid):
            return self.compile

        def compile(self, *arguments, **constants):
            scalars = {int: "i32", float: "fp32"}
            kinds = (types[each.dtype] if isinstance(each, torch.Tensor) else scalars[type(each)] for each in arguments)
            signature = dict(zip(self.program.arg_names, kinds, strict=False)) | dict.fromkeys(constants, "constexpr")
            for capability in (80, 86, 90):
                source = triton.compiler.ASTSource(self.program, signature, constants)
                with contextlib.redirect_stdout(io.StringIO()) as report:
                    assert triton.compile(source, GPUTarget("cuda", capability, 32)).asm["cubin"]
                for spilled in re.findall(r"(\d+) bytes spill stores", report.getvalue()):  # unless it was cached
                    print(self.program.__name__, capability, spilled)

    for name in PROGRAMS:
        setattr(programs, name, Compiling(getattr(programs, name)))
    data = tc.Observations.from_dense(planted().array.astype("float32"))
    rows = kernels.sort_by_mode(data, 1)
    for rank in (16, 32):  # every lower rank is padded to one of them
        factors = [torch.ones(size, rank) for size in data.shape]
        hadamard = renumber_modes(kernels.make_cp_design(factors, 1), 1)
        launches.evaluate_entries(
            data.indices, Lookup(torch.ones(14, rank, rank), (1, 0, 0), {2: factors[2]}), 1, factors[1]
        )
        launches.sum_rows(rows, hadamard)
        launches.build_row_systems(rows._replace(weights=rows.values), hadamard)
        row = factors[0][:1]
        systems = kernels.Systems(torch.ones(1, rank, rank), row, row[:, 0], row, row, row[0])
        launches.invert(systems, row, 1e-6)
        launches.solve(systems, row, row, 1e-6)
    factor, table = factors[0], ar1._build_table(14, data.device)
    launches.fit_chains(factor, factor, table)
    launches.draw_chains(factor, factor[0, 0], kernels.ChainDraws(factor, factor), table)


if __name__ == "__main__":
    warnings.filterwarnings("error", "the fused kernel")
    {"agree": agree, "build": build}[sys.argv[1]](sys.argv[2])

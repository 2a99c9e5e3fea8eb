"""Run by test_fused.py in a process of its own, since Triton chooses its interpreter when it is first imported."""

import os
import sys
import warnings

import torch

import tensorcomp as tc
from planted import generator, planted
from tensorcomp import kernels
from tensorcomp.kernels import gpu
from tensorcomp.kernels.designs import Lookup, for_rows
from tensorcomp.kernels.gpu import launches, programs


def passes(data, rank, draws):
    factors = [torch.randn(size, rank, generator=draws).to(data.values) for size in data.shape]
    narrow = [factor[:, :3] for factor in factors]
    core = torch.randn([3] * data.order, generator=draws).to(data.values)
    inner = Lookup(core.reshape(3, 3, -1), (0,) * data.order, {0: narrow[0]}) if data.order > 2 else None
    designs = [kernels.cp_design(factors, 1), kernels.tucker_design(core, narrow, 1, 10**6), inner]
    return [
        kernels.cp_values(data.indices, factors),
        kernels.tucker_values(data.indices, core, narrow),
        kernels.mttkrp(data, factors, 1),
        *(list(kernels.row_systems(data, design, 1)) for design in designs if design),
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
            results.append(passes(data, rank, generator()))
        torch.testing.assert_close(*results, atol=1e-3, rtol=1e-4)
    assert all(gpu.verdicts.values())
    assert {variant[0] for variant in gpu.verdicts} == {"values", "row_sums", "row_systems"}


def build(_):
    """Each launch that the checks above make is compiled for two generations of GPU, in place of being run."""
    import triton
    from triton.backends.compiler import GPUTarget

    types = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}

    class Compiling:
        def __init__(self, program):
            self.program = program

        def __getitem__(self, grid):
            return self.compile

        def compile(self, *arguments, **constants):
            kinds = (types[each.dtype] if isinstance(each, torch.Tensor) else "i32" for each in arguments)
            signature = dict(zip(self.program.arg_names, kinds, strict=False)) | dict.fromkeys(constants, "constexpr")
            for capability in (80, 90):
                source = triton.compiler.ASTSource(self.program, signature, constants)
                assert triton.compile(source, GPUTarget("cuda", capability, 32)).asm["cubin"]
                print(self.program.__name__, capability)

    for name in ("values", "row_sums", "row_systems"):
        setattr(programs, name, Compiling(getattr(programs, name)))
    data = tc.Observations.from_dense(planted().array.astype("float32"))
    rows, factors = kernels.rows_of(data, 1), [torch.ones(size, 16) for size in data.shape]
    hadamard, lookup = (
        for_rows(kernels.cp_design(factors, 1), 1),
        Lookup(torch.ones(14, 16, 16), (1, 0, 0), {2: factors[2]}),
    )
    launches.values(data.indices, lookup, 1, factors[1])
    launches.row_sums(rows, hadamard)
    launches.row_systems(rows._replace(weights=rows.values), hadamard)


if __name__ == "__main__":
    warnings.filterwarnings("error", "the fused kernel")
    {"agree": agree, "build": build}[sys.argv[1]](sys.argv[2])

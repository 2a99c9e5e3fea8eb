"""A CUDA device made of CPU tensors. It holds them to CUDA's rules, and counts what a real one would be asked to do.

A tensor is on the device if its storage is marked. Host reads are what makes the host wait, and uploads are copies to
the device. Operators are those that launch a kernel, so not views and allocations.
"""

import functools
import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cuda", 0)
WARP = 32
PROPERTIES = {"device": DEVICE, "is_cpu": False, "is_cuda": True}
# These take tensors from the host beside those of the device: as indices, or as a source to copy.
MIXING = {"__getitem__", "__setitem__", "index_put_", "index_put", "copy_"}
# These only look at another tensor's shape.
SHAPE_ONLY = {"expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
FROM_HOST = {"tensor", "as_tensor", "asarray", "new_tensor"}
# The size of the result, or an error code, has to come back.
WAITING = {
    *("_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount", "_coalesce", "_linalg_check_errors"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd"),
}
FREE = {"empty", "new_empty", "empty_like", "empty_strided", "scalar_tensor", "lift_fresh", "_unsafe_view", "detach"}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "mv", "addmv", "addmv_", "dot"}
CUBIC = {
    "linalg_cholesky_ex",
    "cholesky_inverse",
    "linalg_qr",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_inv_ex",
    "_linalg_solve_ex",
}


@dataclass
class Counts:
    operators: int = 0
    reads: int = 0
    uploads: int = 0
    arithmetic: Counter = field(default_factory=Counter)  # by dtype
    places: Counter | None = None  # if it is set: each count by the line of the package that caused it

    @property
    def share_in_float64(self):
        return self.arithmetic[torch.float64] / max(self.arithmetic.total(), 1)

    def add(self, kind, number=1):
        setattr(self, kind, getattr(self, kind) + number)
        self.note(kind, number)

    def note(self, kind, number):
        if self.places is not None:
            frames = (frame for frame, _ in traceback.walk_stack(None) if "/tensorcomp/" in frame.f_code.co_filename)
            if frame := next(frames, None):
                self.places[kind, frame.f_code.co_qualname, frame.f_lineno] += number


def is_in_package():
    return any("/tensorcomp/" in frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))


def holder(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def is_on_device(tensor):
    return getattr(holder(tensor), "on_device", False)


def tensors_in(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


def marked(result):
    for tensor in tensors_in(result):
        holder(tensor).on_device = True
    return result


class Generator(torch.Generator):
    """One that may say that it is on the device."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        generator.is_on_device = torch.device(device).type == "cuda"
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return DEVICE if self.is_on_device else super().device


class Operators(TorchDispatchMode):
    """Sees what a function comes down to."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operator.__name__.partition(".")[0]
        if not self.device.active:
            return operator(*args, **kwargs)
        with self:  # inference mode passes composite operators on whole
            if (result := operator.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if name == "cumsum" and args[0].is_floating_point() and args[0].numel() == args[0].shape[args[1]] > WARP:
            raise RuntimeError("CUDA scans a single vector of floats in no fixed order")
        if name in ("median", "nanmedian") and len(args) > 1 and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError("median CUDA with indices output does not have a deterministic implementation")
        result = operator(*self._in_any_order(name, args), **kwargs)
        counts = self.device.counts
        if name in WAITING or self._has_unknown_size(name, args, kwargs):
            counts.add("reads")
        outputs = tensors_in(result)
        if outputs and not operator.is_view and name not in FREE:
            counts.add("operators")
            work = self._work(name, tensors_in(args), outputs[0])
            counts.arithmetic[outputs[0].dtype] += work * outputs[0].is_floating_point()
            counts.note("float64", work * (outputs[0].dtype == torch.float64))
        return result

    def _in_any_order(self, name, args):
        """Atomic additions land in the order in which their threads happen to run."""
        summing = name.startswith(("index_add", "scatter_add")) or (
            name.startswith("scatter_reduce") and args[4] == "sum"
        )
        if not summing or torch.are_deterministic_algorithms_enabled():
            return args
        target, dim, index, source, *rest = args
        order = torch.randperm(source.shape[dim], generator=self.device.chance)
        return (
            target,
            dim,
            index.index_select(dim if index.ndim > 1 else 0, order),
            source.index_select(dim, order),
            *rest,
        )

    @staticmethod
    def _has_unknown_size(name, args, kwargs):
        if name in ("index", "index_put_", "index_put"):
            return any(each is not None and each.dtype == torch.bool for each in args[1])
        return name == "repeat_interleave" and kwargs.get("output_size") is None

    @staticmethod
    def _work(name, inputs, output):
        if name in PRODUCTS:
            return output.numel() * inputs[-2].shape[-1]
        if name == "linalg_solve_triangular":
            return output.numel() * inputs[0].shape[-1] // 2
        if name in CUBIC:
            return inputs[0].numel() * min(inputs[0].shape[-2:])
        if name in ("index", "index_select", "gather", "take"):
            return output.numel()
        return max(each.numel() for each in (*inputs, output))


class Device(TorchFunctionMode):
    """Sees the functions that the package calls."""

    def __init__(self, seed):
        super().__init__()
        self.counts, self.active, self.chance = Counts(), False, torch.Generator().manual_seed(seed)
        self.is_fused = self.is_lenient = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = tensors_in(args, kwargs)
        inside = any(map(is_on_device, tensors))
        if name == "__get__" and inside and function.__self__.__name__ in PROPERTIES:
            return PROPERTIES[function.__self__.__name__]
        if name == "__set__":  # a module moves its parameters by replacing their data
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args, kwargs)
        if self.is_lenient and inside and not is_in_package():  # a test that was written for the CPU
            return function(*args, **kwargs)
        if name in ("numpy", "__array__") and inside:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in SHAPE_ONLY or name.startswith("new_") or name.endswith("_like"):
            inside, tensors = is_on_device(tensors[0]), tensors[:1]
        if kwargs.get("device") is not None:
            inside, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
            tensors = [] if name in FROM_HOST or name.endswith("_like") else tensors
        if not inside:
            return function(*args, **kwargs)

        self._check(name, tensors, args, kwargs)
        if name in FROM_HOST:
            result = function(*args, **kwargs)
            if is_on_device(result):
                return result
            self.counts.add("uploads")
            return marked(result.clone())
        if name == "tolist":
            self.counts.add("reads")
        with self._counting():
            result = function(*args, **kwargs)
        return marked(result) if name != "copy_" else result

    @contextmanager
    def _counting(self):
        self.active = not self.is_fused
        try:
            yield
        finally:
            self.active = False

    def _check(self, name, tensors, args, kwargs):
        if kwargs.get("generator") is not None and kwargs["generator"].device != DEVICE:
            raise RuntimeError(f"{name}: expected a 'cuda' device type for generator but found 'cpu'")
        strays = [tensor for tensor in tensors if tensor.ndim and not is_on_device(tensor)]
        if name in MIXING and (is_on_device(tensors[0]) or name == "copy_"):
            lists = name != "copy_" and any(
                isinstance(each, list) for each in (args[1] if isinstance(args[1], tuple) else args[1:2])
            )
            if strays or lists:
                self.counts.add("uploads" if is_on_device(tensors[0]) else "reads")
        elif strays:
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found cuda:0 and cpu")

    def _moved(self, name, args, kwargs):
        tensor, *options = args
        was = inside = is_on_device(tensor)
        if name != "to":
            inside, options, kwargs = name == "cuda", [], {}
        dtype = kwargs.pop("dtype", None)
        for option in (*options, kwargs.pop("device", None)):
            if isinstance(option, torch.Tensor):
                inside, dtype = is_on_device(option), option.dtype
            elif isinstance(option, torch.dtype):
                dtype = option
            elif isinstance(option, str | torch.device):
                inside = torch.device(option).type == "cuda"
        if was != inside:
            self.counts.add("uploads" if inside else "reads")
            result = tensor.to(dtype=dtype, copy=True)
        else:
            with self._counting() if inside else ExitStack():
                result = tensor.to(dtype=dtype, **kwargs)
        return marked(result) if inside else result

    def fused(self, function, work):
        """`function` as one launch, which does so much arithmetic on its arguments."""

        @functools.wraps(function)
        def launch(*arguments):
            tensors = tensors_in(arguments)
            if not any(map(is_on_device, tensors)):
                return function(*arguments)
            counts, self.counts, self.is_fused = self.counts, Counts(), True
            try:
                result = function(*arguments)
            finally:
                self.counts, self.is_fused = counts, False
            counts.add("operators")
            dtype = max((each.dtype for each in tensors if each.is_floating_point()), key=lambda each: each.itemsize)
            counts.arithmetic[dtype] += work(*arguments)
            return result

        return launch


# The multiplications of each kernel that has a fused program.
FUSED = {
    "evaluate_entries": lambda indices, design, *_: indices.numel() * design.rank,
    "sum_rows": lambda rows, design: (len(rows.indices) + 1) * len(rows.values) * design.rank,
    "build_row_systems": lambda rows, design: len(rows.values) * design.rank**2,
    "invert": lambda systems, *_: systems.grams.numel() * systems.grams.shape[1],
    "solve": lambda systems, *_: systems.grams.numel() * systems.grams.shape[1] // 3,
    "fit_chains": lambda means, *_: 5 * means.numel(),
    "draw_chains": lambda rows, *_: 5 * rows.numel(),
}


@contextmanager
def pretend_cuda(seed=0, fused=True):
    """Within it, "cuda" is a device, whose kernels are torch's. The `seed` is for the order of atomic additions."""
    from tensorcomp.kernels import portable

    device = Device(seed)
    answers = {"is_available": True, "device_count": 1, "current_device": 0, "_lazy_init": None}
    answers |= {"mem_get_info": (2**33, 2**33), "memory_reserved": 0, "memory_allocated": 0}
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, answer=answer: answer))
        stack.enter_context(mock.patch.object(torch, "Generator", Generator))
        stack.enter_context(mock.patch.dict("os.environ", TENSORCOMP_BACKEND="torch"))
        for name, work in FUSED.items() if fused else ():
            stack.enter_context(mock.patch.object(portable, name, device.fused(getattr(portable, name), work)))
        stack.enter_context(Operators(device))
        yield stack.enter_context(device)

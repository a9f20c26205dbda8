"""Counts what a GPU would be asked to do, while the CPU does it.

A tensor is on the host if it came from NumPy, was made without a `torch.device`, or was sent to `"cpu"`, and otherwise
on the device. Mixing the two fails, as it would on a GPU. Warm up first, since graphs and caches are made on first use.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field

import pytest
import torch
import warp
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
READING = (
    *(aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.nonzero, aten.masked_select, aten.equal),
    *(aten._unique2, aten.unique_dim, aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd),
    aten.repeat_interleave,
)
INDEXING = (aten.index, aten.index_put, aten.index_put_)
FACTORIES = (torch.tensor, torch.zeros, torch.ones, torch.empty, torch.full, torch.arange, torch.eye, torch.linspace)


@dataclass
class Counts:
    ops: list[str] = field(default_factory=list)
    """Of torch, without views, which launch nothing."""
    warp_launches: int = 0
    """Whole graphs, and kernels outside of them."""
    waits: list[str] = field(default_factory=list)
    arriving: bool = False
    """A copy to the host was started, and not waited for."""
    paused: bool = False

    def wait(self, cause):
        self.waits.append(str(cause))
        self.arriving = False


def on_host(tensor):
    return getattr(tensor.untyped_storage(), "on_host", False)


def put(tensor, host):
    tensor.untyped_storage().on_host = host
    return tensor


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class Operators(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        counts, kind, inputs = self.counts, func.overloadpacket, tensors((args, kwargs))
        result = func(*args, **(kwargs or {}))
        if counts.paused:
            return result
        if kind is aten.lift_fresh or (inputs and all(map(on_host, inputs))):
            for tensor in tensors(result):
                put(tensor, True)
            return result
        mixed = any(on_host(tensor) and tensor.ndim for tensor in inputs)
        assert not mixed or kind in (aten.copy_, *INDEXING), f"{func} mixes the host's tensors with the device's"
        masked = kind in INDEXING and any(index.dtype == torch.bool for index in tensors(args[1]))
        if mixed or masked or kind in READING:
            counts.wait(func)
        if not func.is_view or (result is not None and not shares_memory(result, inputs)):
            counts.ops.append(str(kind))
        return result


def shares_memory(result, inputs):
    """Under inference mode, `to` and `reshape` arrive whole, and may copy."""
    return all(part.untyped_storage() is inputs[0].untyped_storage() for part in tensors(result))


class Transfers(TorchFunctionMode):
    """On the CPU, these never reach the dispatcher."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        counts, kwargs = self.counts, kwargs or {}
        if func in (torch.Tensor.to, torch.Tensor.cpu):
            places = [x for x in (*args[1:], kwargs.get("device")) if isinstance(x, str | torch.device)]
            to_host = func is torch.Tensor.cpu or (isinstance(places[0], str) if places else on_host(args[0]))
            if to_host != on_host(args[0]):
                return self.move(lambda: func(*args, **kwargs), to_host, kwargs.get("non_blocking"))
        elif func in (torch.tensor, torch.Tensor.new_tensor) and self.made_on_device(func, args, kwargs):
            return self.move(lambda: func(*args, **kwargs), to_host=False, in_passing=False)
        elif func in FACTORIES:
            return put(func(*args, **kwargs), not self.made_on_device(func, args, kwargs))
        elif func in (torch.Tensor.numpy, torch.Tensor.__array__):
            assert on_host(args[0]) and not counts.arriving, "NumPy reads a tensor that is not on the host yet"
        elif func is torch.Tensor.tolist and not on_host(args[0]):
            counts.wait("tolist")
        return func(*args, **kwargs)

    def made_on_device(self, func, args, kwargs):
        return (
            not on_host(args[0]) if func is torch.Tensor.new_tensor else isinstance(kwargs.get("device"), torch.device)
        )

    def move(self, make, to_host, in_passing):
        counts = self.counts
        counts.paused = True
        moved = put(make().clone(), to_host)
        counts.paused = False
        counts.ops.append("transfer")
        if in_passing:
            counts.arriving |= to_host
        else:
            counts.wait("transfer")
        return moved


@contextmanager
def stand_in_device():
    counts = Counts()

    def counted(launch):
        def call(*args, **kwargs):
            counts.warp_launches += 1
            return launch(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch, Operators(counts), Transfers(counts):
        patch.setattr(torch.cpu, "synchronize", lambda device: counts.arriving and counts.wait("synchronize"))
        for owner, name in [(warp, "launch"), (warp, "capture_launch"), (warp.Launch, "launch")]:
            patch.setattr(owner, name, counted(getattr(owner, name)))
        yield counts

"""SplitMix64 in one launch, where torch takes eleven."""

import torch
import warp as wp
from torch import Tensor

from mjfleet.sim.splitmix import LAST_SHIFT, MIDDLE, ROUNDS, SplitMix

wp.set_module_options({"enable_backward": False})

_SHIFT_1, _FACTOR_1, _SHIFT_2, _FACTOR_2, _SHIFT_3 = (
    wp.constant(wp.uint64(number % 2**64)) for number in (*ROUNDS[0], *ROUNDS[1], LAST_SHIFT)
)


class WarpSplitMix(SplitMix):
    def __init__(self, device: str) -> None:
        """It compiles its kernels."""
        self._hash, self._uniform = (wp.Launch(kernel, wp.get_device(device)) for kernel in (_hash, _uniform))

    def hashed(self, x: Tensor) -> Tensor:
        return _run(self._hash, x, out=torch.empty_like(x))

    def uniform(self, keys: Tensor, salts: Tensor) -> Tensor:
        return _run(self._uniform, keys, salts, out=keys.new_empty(len(keys), len(salts), dtype=torch.float32))


def _run(launch: wp.Launch, *inputs: Tensor, out: Tensor) -> Tensor:
    if out.numel():
        launch.set_dim(tuple(out.shape))
        for index, tensor in enumerate((*inputs, out)):
            launch.set_param_at_index_from_ctype(index, wp.from_torch(tensor, return_ctype=True))
        launch.launch()
    return out


@wp.func
def _mix(x: wp.uint64) -> wp.uint64:
    x = (x ^ (x >> _SHIFT_1)) * _FACTOR_1
    return (x ^ (x >> _SHIFT_2)) * _FACTOR_2


@wp.kernel
def _hash(values: wp.array[wp.int64], out: wp.array[wp.int64]) -> None:
    row = wp.tid()
    x = _mix(wp.uint64(values[row]))
    out[row] = wp.int64(x ^ (x >> _SHIFT_3))


@wp.kernel
def _uniform(keys: wp.array[wp.int64], salts: wp.array[wp.int64], out: wp.array2d[float]) -> None:
    row, column = wp.tid()
    top_bits = wp.int64(_mix(wp.uint64(keys[row]) + wp.uint64(salts[column]))) >> wp.int64(41)
    out[row, column] = float(top_bits) / 8388608.0 + MIDDLE  # 2^23

"""Moves the rows of some worlds between arrays."""

import torch
import warp as wp
from torch import Tensor

wp.set_module_options({"enable_backward": False})


class Rows:
    """Some worlds of a large engine, which stand in the first rows of a small one.

    The host calls `choose`. The other methods launch kernels, and a graph of them follows every later choice.
    """

    def __init__(self, size: int, device: torch.device) -> None:
        self._worlds = torch.full((size,), -1, dtype=torch.int32, device=device)

    def choose(self, ids: Tensor) -> None:
        self._worlds[: len(ids)] = ids

    def release(self) -> None:
        """Each graph must end with this."""
        wp.launch(_release, len(self._worlds), [wp.from_torch(self._worlds)])

    def gather(self, large: Tensor, small: Tensor) -> None:
        self._launch(_gather, _words(large), _words(small))

    def scatter(self, small: Tensor, large: Tensor) -> None:
        self._launch(_scatter, _words(small), _words(large))

    def zero(self, target: Tensor, columns: Tensor) -> None:
        """In the columns where a mask is set."""
        self._launch(_zero, target, columns)

    def write(self, source: Tensor, factors: Tensor, target: Tensor) -> None:
        """Between two large (worlds, columns) tensors, from float64 to float32. A factor of 0 spares its column."""
        self._launch(_write, source, factors, target)

    def _launch(self, kernel: wp.Kernel, *tensors: Tensor) -> None:
        if columns := tensors[0].shape[1]:
            arrays = [wp.from_torch(tensor) for tensor in (self._worlds, *tensors)]
            wp.launch(kernel, (len(self._worlds), columns), arrays)


def flat(tensor: Tensor) -> Tensor:
    """A (worlds, columns) view."""
    return tensor.view(len(tensor), tensor[0].numel())


def _words(tensor: Tensor) -> Tensor:
    return flat(tensor).view(torch.int32)


@wp.kernel
def _release(worlds: wp.array[int]) -> None:
    worlds[wp.tid()] = -1


@wp.kernel
def _gather(worlds: wp.array[int], large: wp.array2d[int], small: wp.array2d[int]) -> None:
    row, column = wp.tid()
    if worlds[row] >= 0:
        small[row, column] = large[worlds[row], column]


@wp.kernel
def _scatter(worlds: wp.array[int], small: wp.array2d[int], large: wp.array2d[int]) -> None:
    row, column = wp.tid()
    if worlds[row] >= 0:
        large[worlds[row], column] = small[row, column]


@wp.kernel
def _zero(worlds: wp.array[int], target: wp.array2d[float], columns: wp.array[bool]) -> None:
    row, column = wp.tid()
    if worlds[row] >= 0 and columns[column]:
        target[worlds[row], column] = 0.0


@wp.kernel
def _write(
    worlds: wp.array[int], source: wp.array2d[wp.float64], factors: wp.array[float], target: wp.array2d[float]
) -> None:
    row, column = wp.tid()
    if worlds[row] >= 0 and factors[column] != 0.0:
        target[worlds[row], column] = factors[column] * float(source[worlds[row], column])

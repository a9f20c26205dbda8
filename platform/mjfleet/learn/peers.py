"""Learners that share each update, through `torch.distributed`: NCCL if each has a GPU of its own, or else gloo."""

import os
import socket
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta

import psutil
import torch
from torch import Tensor
from torch import distributed as dist


@dataclass(frozen=True)
class Agreement:
    """What all learners use. Ranks that chose for themselves would wait for each other for ever."""

    device: str
    library: str


def agree(gpus: Sequence[str | None], nccl: bool = True) -> Agreement:
    """`gpus` has the identity of each learner's GPU, and `nccl` says whether every learner's torch has NCCL."""
    if None in gpus:  # a CPU rounds otherwise than a GPU, so mixed learners would not keep the same weights
        return Agreement("cpu", "gloo")
    return Agreement("cuda", "nccl" if nccl and len(set(gpus)) == len(gpus) else "gloo")


def gpu_identity(device: torch.device) -> str | None:
    """Unique over nodes. An index is not, since every actor calls its GPU 0."""
    return str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None


class Peers:
    """By default there is just this learner."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size

    def sum(self, *tensors: Tensor) -> None:
        """Replace each tensor by its sum over the learners, in one message."""
        if self.size > 1:
            flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
            dist.all_reduce(flat)
            for tensor, total in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(total.view_as(tensor))

    def average_gradients(self, parameters: Iterable[Tensor]) -> None:
        """After `backward`: give every learner the mean of their gradients."""
        gradients = [parameter.grad.div_(self.size) for parameter in parameters if parameter.grad is not None]
        self.sum(*gradients)

    def moments(self, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The count, mean and variance of all learners' samples, along the first axis."""
        count, total = samples.new_full((), len(samples)), samples.sum(dim=0)
        self.sum(count, total)
        mean = total / count.clamp(min=1)
        squares = (samples - mean).square_().sum(dim=0)
        self.sum(squares)
        return count, mean, squares / count.clamp(min=1)


class Rendezvous:
    """Where the learners meet. It listens on one address only, where torch's own would listen on all."""

    def __init__(self, address: str) -> None:
        listener = socket.create_server((address, 0))
        port = listener.getsockname()[1]
        self.store = dist.TCPStore(
            address, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )


def join_peers(rank: int, nodes: list[str], meeting: Rendezvous | int, library: str, seconds: float) -> Peers:
    """`nodes` has each rank's IP address. Rank 0 passes its `Rendezvous`, and the others its port."""
    # Left alone, gloo binds to whatever the host name resolves to, which other nodes may not reach.
    for name, addresses in psutil.net_if_addrs().items():
        if nodes[rank] in [item.address for item in addresses]:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    store = meeting.store if isinstance(meeting, Rendezvous) else dist.TCPStore(nodes[0], meeting)
    if dist.is_initialized():
        dist.destroy_process_group()
    dist.init_process_group(library, store=store, rank=rank, world_size=len(nodes), timeout=timedelta(seconds=seconds))
    return Peers(rank, len(nodes))

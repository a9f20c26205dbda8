"""Moves tensors between the host and a device, with as few waits as can be."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

T = TypeVar("T")


def to_host(tree: T, copy: bool = True) -> T:
    """The tensors in nested dicts, lists and tuples, after one wait for all. Without `copy`, the host's own stay."""
    leaves, structure = tree_flatten(tree)
    devices = {leaf.device for leaf in leaves if isinstance(leaf, Tensor)}
    moved = [
        leaf.detach().to("cpu", non_blocking=True, copy=copy) if isinstance(leaf, Tensor) else leaf for leaf in leaves
    ]
    for device in devices:
        torch.get_device_module(device).synchronize(device)
    return tree_unflatten(moved, structure)


def to_device(tree: T, device: torch.device) -> T:
    """It does not wait, so leave the host's tensors as they are until something else has."""
    if device.type == "cpu" and any(isinstance(leaf, Tensor) and not leaf.is_cpu for leaf in tree_flatten(tree)[0]):
        return to_host(tree, copy=False)
    return tree_map_only(Tensor, lambda tensor: tensor.to(device, non_blocking=True), tree)


def upload(values: Any, device: torch.device) -> Tensor:
    """Numbers or an array, as a tensor of NumPy's dtype for them. Unlike `torch.tensor`, it does not wait."""
    return torch.from_numpy(np.array(values)).to(device, non_blocking=True)

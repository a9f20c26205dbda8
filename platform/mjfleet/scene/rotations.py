"""Batched rotations. Quaternions are (w, x, y, z), as in MuJoCo."""

from functools import cache

import torch
from torch import Tensor


def quat_mul(a: Tensor, b: Tensor) -> Tensor:
    """The rotation `b`, then `a`."""
    columns, signs = _product_terms(b.device)
    return (a[..., None, :] * (b[..., columns] * signs)).sum(dim=-1)


@cache
@torch.inference_mode(False)
def _product_terms(device: torch.device) -> tuple[Tensor, Tensor]:
    """For each part of a product, what multiplies each part of `a`: which part of `b`, and with which sign."""
    columns = [[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]]
    signs = [[1.0, -1, -1, -1], [1, 1, 1, -1], [1, -1, 1, 1], [1, 1, -1, 1]]
    return torch.tensor(columns, device=device), torch.tensor(signs, device=device)


def quat_conjugate(quat: Tensor) -> Tensor:
    return torch.cat([quat[..., :1], -quat[..., 1:]], dim=-1)


def rotate(quat: Tensor, vector: Tensor) -> Tensor:
    """A vector of the frame `quat`, in that frame's parent."""
    return _turn(quat, vector, 1)


def rotate_inverse(quat: Tensor, vector: Tensor) -> Tensor:
    """A vector of the parent frame, in the frame `quat`."""
    return _turn(quat, vector, -1)


def _turn(quat: Tensor, vector: Tensor, sign: int) -> Tensor:
    """v + 2 u x (u x v + sign w v), for the quaternion (w, u)."""
    axis, vector = torch.broadcast_tensors(quat[..., 1:], vector)
    inner = torch.addcmul(torch.linalg.cross(axis, vector), quat[..., :1], vector, value=sign)
    return torch.add(vector, torch.linalg.cross(axis, inner), alpha=2)


def quat_from_rotvec(rotvec: Tensor) -> Tensor:
    """The rotation about `rotvec` by its length, in rad."""
    half = rotvec.norm(dim=-1, keepdim=True) / 2
    return torch.cat([half.cos(), rotvec * torch.sinc(half / torch.pi) / 2], dim=-1)


def rotvec_from_quat(quat: Tensor) -> Tensor:
    """The shortest rotation vector, in rad."""
    quat = torch.where(quat[..., :1] < 0, -quat, quat)
    half = torch.atan2(quat[..., 1:].norm(dim=-1, keepdim=True), quat[..., :1])
    return 2 * quat[..., 1:] / torch.sinc(half / torch.pi)


def quat_from_euler(angles: Tensor) -> Tensor:
    """Roll, then pitch, then yaw, about the parent's axes, in rad."""
    half = angles / 2
    factors, signs = _euler_terms(angles.device)
    first, second = torch.cat([half.cos(), half.sin()], dim=-1)[..., factors].prod(dim=-1).unbind(-2)
    return torch.addcmul(first, second, signs)


@cache
@torch.inference_mode(False)
def _euler_terms(device: torch.device) -> tuple[Tensor, Tensor]:
    """Each of w, x, y and z is two products of half the angles' cosines and sines; the second has a sign."""
    cr, cp, cy, sr, sp, sy = range(6)
    first = [(cr, cp, cy), (sr, cp, cy), (cr, sp, cy), (cr, cp, sy)]
    second = [(sr, sp, sy), (cr, sp, sy), (sr, cp, sy), (sr, sp, cy)]
    return torch.tensor([first, second], device=device), torch.tensor([1.0, -1.0, 1.0, -1.0], device=device)


def yaw_of(quat: Tensor) -> Tensor:
    """The heading of a frame's x axis, in rad."""
    w, x, y, z = quat.unbind(-1)
    return torch.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))

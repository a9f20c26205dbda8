"""Batched rotations. Quaternions are (w, x, y, z), as in MuJoCo."""

import torch
from torch import Tensor


def quat_mul(a: Tensor, b: Tensor) -> Tensor:
    """The rotation `b`, then `a`."""
    a, b = torch.broadcast_tensors(a, b)
    aw, av, bw, bv = a[..., :1], a[..., 1:], b[..., :1], b[..., 1:]
    w = aw * bw - (av * bv).sum(-1, keepdim=True)
    return torch.cat([w, aw * bv + bw * av + torch.linalg.cross(av, bv)], dim=-1)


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
    (cr, cp, cy), (sr, sp, sy) = (angles / 2).cos().unbind(-1), (angles / 2).sin().unbind(-1)
    w, x = cr * cp * cy + sr * sp * sy, sr * cp * cy - cr * sp * sy
    y, z = cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy
    return torch.stack([w, x, y, z], dim=-1)


def yaw_of(quat: Tensor) -> Tensor:
    """The heading of a frame's x axis, in rad."""
    w, x, y, z = quat.unbind(-1)
    return torch.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))

"""Changes to a body's inertia that keep it physical (Rucker and Wensing 2022).

A body's pseudo-inertia J is the 4x4 matrix of its second moments, first moments and mass. It is
physical exactly when positive definite, and so is U J U^T for any invertible U. Here

    U = exp(alpha) [[exp(d1), s12, s13, t1], [0, exp(d2), s23, t2], [0, 0, exp(d3), t3], [0, 0, 0, 1]],

with J taken about the centre of mass, along the body's axes. So the density scales by exp(2 alpha), and
the body is stretched by exp(d), sheared by s and shifted by t metres.
"""

import torch
from torch import Tensor

from mjfleet.scene.rotations import quat_from_rotvec, quat_mul
from mjfleet.sim.queries import matrix_of

_SWEEPS = 6  # Jacobi's method converges quadratically; 3x3 matrices reach float64 precision in 5


def perturb(
    mass: Tensor, ipos: Tensor, inertia: Tensor, iquat: Tensor, theta: Tensor, reshapes: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same four fields after (..., 10) parameters. Without `reshapes`, d and s are taken to be zero."""
    alpha, stretch, shear, shift = theta.split([1, 3, 3, 3], dim=-1)
    if reshapes:
        upper = torch.diag_embed(stretch.exp())
        upper[..., 0, 1:], upper[..., 1, 2] = shear[..., :2], shear[..., 2]
        second_moments = (inertia.sum(dim=-1, keepdim=True) / 2 - inertia).clamp(min=0)
        moments, turn = _principal_axes(upper @ matrix_of(iquat) * second_moments.sqrt()[..., None, :])
        changed = (theta[..., 1:7] != 0).any(dim=-1, keepdim=True)
        inertia = torch.where(changed, moments.roll(1, -1) + moments.roll(2, -1), inertia)
        iquat = torch.where(changed, turn, iquat)
    mass, inertia = scale_density(mass, inertia, alpha)
    return mass, ipos + shift, inertia, iquat


def scale_density(mass: Tensor, inertia: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """All that (..., 1) values of alpha change."""
    density = torch.exp(2 * alpha)
    return mass * density[..., 0], inertia * density


def _principal_axes(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of F F^T, and its axes as a quaternion, by rotating F's rows until they are orthogonal.

    `torch.linalg.eigh` would wait for the device, and its rounding can make a small eigenvalue negative.
    """
    rows = list(factor.unbind(-2))
    quat = factor.new_zeros(*factor.shape[:-2], 4)
    quat[..., 0].fill_(1.0)
    axes = torch.eye(3, dtype=factor.dtype, device=factor.device)
    for i, j, about in [(0, 1, 2), (1, 2, 0), (2, 0, 1)] * _SWEEPS:
        a, b = rows[i], rows[j]
        gap = (a * a - b * b).sum(-1, keepdim=True)
        angle = torch.atan2(2 * (a * b).sum(-1, keepdim=True) * torch.where(gap < 0, -1, 1), gap.abs()) / 2
        rows[i], rows[j] = angle.cos() * a + angle.sin() * b, angle.cos() * b - angle.sin() * a
        quat = quat_mul(quat, quat_from_rotvec(angle * axes[about]))
    return torch.stack(rows, dim=-2).square().sum(-1), quat

"""Diagonal Gaussians over actions."""

import torch
from torch import Tensor


def log_prob(action: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """The log density of a diagonal Gaussian, less the constant that cancels in every ratio."""
    return -0.5 * ((action - mean) / log_std.exp()).square().sum(dim=-1) - log_std.sum()


@torch.no_grad()
def kl_divergence(old_mean: Tensor, old_log_std: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """KL(old, new) between diagonal Gaussians, averaged over the samples."""
    spread = (2 * old_log_std).exp() + (old_mean - mean).square().mean(dim=0)
    return (log_std - old_log_std + spread / (2 * (2 * log_std).exp()) - 0.5).sum()

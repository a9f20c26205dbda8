"""Muon's step, against an SVD."""

import copy

import pytest
import torch
from torch import nn

from mjfleet.learn.nn.muon import Muon, orthogonalized


def by_svd(matrix):
    """The iterations keep the singular vectors, and put each value through the quintic three times."""
    u, values, vh = torch.linalg.svd(matrix.double() / matrix.double().norm(), full_matrices=False)
    for _ in range(3):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return (u * values @ vh).float()


@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (16, 50), (50, 16), (32, 32)])
def test_orthogonalized(shape):
    matrix = 100 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(orthogonalized(matrix), by_svd(matrix), atol=1e-4, rtol=1e-3)
    assert not orthogonalized(torch.zeros(shape)).any()


def test_matrices_take_orthogonal_steps_and_the_rest_adams():
    torch.manual_seed(0)
    ours = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2))
    plain, momentum = copy.deepcopy(ours), torch.zeros(5, 3)
    matrix, *rest = plain.parameters()
    muon, adam = Muon(ours, 0.01, 1e9, [ours[0].weight]), torch.optim.Adam(rest, 0.01)
    for inputs in torch.randn(4, 8, 3):
        muon.step(gradient := muon.gradient(ours(inputs).square().mean()))
        muon.step(gradient * torch.nan)  # which is passed over
        plain.zero_grad()
        plain(inputs).square().mean().backward()
        adam.step()
        momentum = 0.7 * momentum + matrix.grad
        matrix.data -= 0.01 * 0.8 * 5**0.5 * by_svd(matrix.grad + 0.7 * momentum)
    torch.testing.assert_close(ours.state_dict(), plain.state_dict(), atol=1e-5, rtol=1e-4)

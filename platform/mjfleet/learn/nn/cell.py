"""The memory of a recurrent policy."""

import math

import torch
from torch import Tensor, nn


class Cell(nn.Module):
    """A GRU or an LSTM, with one flat state: what it puts out, and then an LSTM's cell."""

    def __init__(self, kind: str, inputs: int, size: int, device: torch.device) -> None:
        super().__init__()
        self.gates = (nn.LSTMCell if kind == "lstm" else nn.GRUCell)(inputs, size, device=device)
        self.size, self.state_size = size, 2 * size if kind == "lstm" else size

    def forward(self, inputs: Tensor, state: Tensor) -> Tensor:
        if isinstance(self.gates, nn.LSTMCell):
            return torch.cat(self.gates(inputs, (state[:, : self.size], state[:, self.size :])), dim=1)
        return self.gates(inputs, state)

    def unroll(self, inputs: Tensor, state: Tensor, ended: Tensor) -> Tensor:
        """(steps, worlds, state_size): the state after each step. Where `ended`, the next one starts from zero."""
        states = []
        for seen, goes_on in zip(inputs, ~ended[..., None], strict=True):
            states.append(self(seen, state))
            state = states[-1] * goes_on
        return torch.stack(states)

    @torch.no_grad()
    def initialize(self, generator: torch.Generator) -> None:
        for weight in (self.gates.weight_ih, self.gates.weight_hh):
            bound = math.sqrt(3 / weight.shape[1])
            weight.copy_(torch.empty(weight.shape, device="cpu").uniform_(-bound, bound, generator=generator))
        self.gates.bias_ih.zero_()
        self.gates.bias_hh.zero_()

"""A policy as ONNX, with its normalizer inside."""

import io
import json
import warnings
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from mjfleet.learn.policy import Policy, Spaces

_OPSET = 17  # old enough for the runtimes that robots ship with


class _Ports(nn.Module):
    """A policy with a tensor for each input. One without state has no port for it."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        policy = self.policy
        observations = dict(zip(policy.groups, inputs, strict=False))
        actions, state = policy(observations, inputs[-1] if policy.state_size else inputs[0][:, :0])
        return (actions, state) if policy.state_size else (actions,)


def _example(spaces: Spaces, name: str) -> Tensor:
    """An image that is not bytes comes as float32, which every runtime has."""
    if image := spaces.images.get(name):
        return torch.zeros(2, *image.shape, dtype=torch.uint8 if image.dtype == "uint8" else None, device="cpu")
    return torch.zeros(2, spaces.observations[name], device="cpu")


def to_onnx(policy: Policy, spaces: Spaces, metadata: dict[str, Any]) -> bytes:
    """From (batch, size) raw `observations`, and a `state` if it has one, to `actions` and `next_state`.

    Images, and groups after the first, are `observations/NAME`. The property `mjfleet` holds the metadata.
    """
    inputs = {
        f"observations/{name}" if n else "observations": _example(spaces, name) for n, name in enumerate(policy.groups)
    }
    outputs = ["actions"]
    if policy.state_size:
        inputs["state"] = torch.zeros(2, policy.state_size, device="cpu")
        outputs.append("next_state")
    buffer = io.BytesIO()
    # Torch's newer exporter needs another package, takes seconds to start, and writes no opset below 18.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.onnx.export(
            _Ports(policy).eval(),
            tuple(inputs.values()),
            buffer,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=outputs,
            dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs)},
            opset_version=_OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    model.producer_name = "mjfleet"
    onnx.helper.set_model_props(model, {"mjfleet": json.dumps(metadata)})
    onnx.checker.check_model(model, full_check=True)
    return model.SerializeToString()

"""A policy as ONNX, with its normalizer inside."""

import json
from typing import Any

import onnx
from onnx import TensorProto, helper, numpy_helper
from torch import nn

from mjfleet.learn.networks import Policy

_OPSET, _IR_VERSION = 17, 8  # old enough for the runtimes that robots ship with
_ACTIVATIONS = {nn.ELU: "Elu", nn.ReLU: "Relu", nn.Tanh: "Tanh"}


def to_onnx(policy: Policy, metadata: dict[str, Any]) -> bytes:
    """From (batch, size) raw `observations` to the mean `actions`. The property `mjfleet` holds the metadata."""
    nodes: list[onnx.NodeProto] = []
    constants: list[TensorProto] = []

    def apply(operator: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        names = [item if isinstance(item, str) else f"weight{len(nodes)}_{n}" for n, item in enumerate(inputs)]
        for name, item in zip(names, inputs, strict=True):
            if not isinstance(item, str):
                constants.append(numpy_helper.from_array(item.detach().cpu().numpy(), name))
        nodes.append(helper.make_node(operator, names, [output or f"layer{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    x = apply("Div", apply("Sub", "observations", policy.normalizer.mean), policy.normalizer.divisor)
    for layer in policy.trunk:
        if isinstance(layer, nn.Linear):
            x = apply("Gemm", x, layer.weight, layer.bias, transB=1)
        elif isinstance(layer, nn.SiLU):
            x = apply("Mul", x, apply("Sigmoid", x))
        else:
            x = apply(_ACTIVATIONS[type(layer)], x)
    apply("Gemm", x, policy.head.weight, policy.head.bias, transB=1, output="actions")
    ports = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])]
        for name, size in (("observations", len(policy.normalizer.mean)), ("actions", policy.head.out_features))
    ]
    graph = helper.make_graph(nodes, "policy", ports[0], ports[1], constants)
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(graph, producer_name="mjfleet", opset_imports=opsets, ir_version=_IR_VERSION)
    helper.set_model_props(model, {"mjfleet": json.dumps(metadata)})
    onnx.checker.check_model(model, full_check=True)
    return model.SerializeToString()

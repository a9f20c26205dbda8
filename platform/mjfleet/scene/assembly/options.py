"""Merges the `<option>` of a scene's models. `MjSpec.attach` would keep only the parent's."""

import logging
from collections.abc import Iterable
from functools import cache
from typing import Any

import mujoco
import numpy as np

from mjfleet.errors import ConfigError, require, unknown, within

log = logging.getLogger(__name__)

_DEFAULT = mujoco.MjOption()
_BITMASKS = ("disableflags", "enableflags", "disableactuator")
_ATTRIBUTES = tuple(name for name in dir(_DEFAULT) if not name.startswith("_") and name not in _BITMASKS)
_ENUMS = {
    name: {member.split("_")[1].lower(): int(value) for member, value in enum.__members__.items()}
    for name, enum in [
        ("integrator", mujoco.mjtIntegrator),
        ("cone", mujoco.mjtCone),
        ("solver", mujoco.mjtSolver),
        ("jacobian", mujoco.mjtJacobian),
    ]
}
_FLAGS = {
    "flag_" + member.split("_", 1)[1].lower(): (mask, int(bit))
    for mask, enum in [("disableflags", mujoco.mjtDisableBit), ("enableflags", mujoco.mjtEnableBit)]
    for member, bit in enum.__members__.items()
    if "_" in member
}

Options = dict[str, Any]
"""Attributes by name, with enums in lower case, and each `flag_NAME` as true (enabled) or false."""


def stated_options(spec: mujoco.MjSpec) -> Options:
    """The options that a model sets, even if to their default."""
    stated = {}
    for name in _ATTRIBUTES:
        value = np.asarray(getattr(spec.option, name)).tolist()
        if value != np.asarray(getattr(_DEFAULT, name)).tolist() or spec.authored.option & _authored_bit(name):
            stated[name] = _word(name, value)
    for name, (mask, bit) in _FLAGS.items():
        if (getattr(spec.option, mask) | getattr(spec.authored, mask)) & bit:
            stated[name] = bool(getattr(spec.option, mask) & bit) == (mask == "enableflags")
    if spec.option.disableactuator:
        stated["disableactuator"] = spec.option.disableactuator
    return stated


def merge_options(models: Iterable[tuple[str, Options]], scene: Options) -> Options:
    """The scene's options over those of the named models, which must agree on the rest."""
    merged = {name: value.lower() if isinstance(value, str) else value for name, value in scene.items()}
    with within("scene.option"):
        apply_options(mujoco.MjOption(), merged)
    owners: dict[str, str] = {}
    for owner, options in models:
        for name, value in options.items():
            if name not in merged:
                merged[name], owners[name] = value, owner
            elif merged[name] != value and name in scene:
                log.warning("scene.option.%s=%s replaces %s's own %s", name, merged[name], owner, value)
            elif merged[name] != value:
                raise ConfigError(
                    f"the models disagree on <option> {name}: {owners[name]} has {merged[name]} and "
                    f"{owner} has {value}. Choose with +scene.option.{name}=VALUE."
                )
    return merged


def apply_options(target: mujoco.MjOption, options: Options) -> None:
    for name, value in options.items():
        if name in _FLAGS:
            require(isinstance(value, bool), f"{name} is a flag: true or false, not {value!r}")
            mask, bit = _FLAGS[name]
            on = value == (mask == "enableflags")
            setattr(target, mask, getattr(target, mask) & ~bit | bit * on)
        elif name in _ENUMS:
            if value not in list(_ENUMS[name]):
                raise unknown(name, value, _ENUMS[name])
            setattr(target, name, _ENUMS[name][value])
        elif name in (*_ATTRIBUTES, "disableactuator"):
            try:
                setattr(target, name, value)
            except TypeError:
                raise ConfigError(f"{name} takes a value like {getattr(_DEFAULT, name)}, not {value!r}") from None
        else:
            raise unknown("option", name, [*_ATTRIBUTES, *_FLAGS])
    require(target.timestep > 0, "timestep must be positive")


def _word(name: str, value: Any) -> Any:
    return next((word for word, number in _ENUMS.get(name, {}).items() if number == value), value)


@cache
def _authored_bit(name: str) -> int:
    """MuJoCo does not publish which bit of `authored.option` stands for which attribute, so ask its parser."""
    value = _word(name, np.asarray(getattr(_DEFAULT, name)).tolist())
    text = {"pgs": "PGS", "newton": "Newton", "euler": "Euler"}.get(value, value) if name in _ENUMS else value
    words = " ".join(map(str, np.atleast_1d(text)))
    return mujoco.MjSpec.from_string(f'<mujoco><option {name}="{words}"/></mujoco>').authored.option

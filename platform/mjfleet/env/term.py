"""The one lifecycle that all terms share: declared in config, bound once, then only called."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import mujoco
from torch import Tensor

from mjfleet.config import convert, import_callable, resolve_params
from mjfleet.env.markers import Ghost, Marker
from mjfleet.env.random import Random
from mjfleet.errors import unknown, within
from mjfleet.mirror import Mirror
from mjfleet.scene.memory import Memory
from mjfleet.scene.selection import SceneEntityCfg, Selection
from mjfleet.scene.sensors.builtin import Sensor

if TYPE_CHECKING:
    from mjfleet.env.env import Env
    from mjfleet.env.managers.events import ResetPlan

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class TermCfg:
    """A function, or a class whose instances are called, with its parameters."""

    func: str | Callable[..., Any]
    """The function itself, its import path, or its name in `mjfleet.terms`."""
    params: dict[str, Any] = field(default_factory=dict)


class Command:
    """A goal for the policy. Subclasses keep it in `value`, a (worlds, size) tensor from their `Memory`."""

    value: Tensor
    labels: tuple[str, ...] = ()
    """A name for each column of `value`."""
    bounds: Tensor | None = None
    """(size, 2) ranges, if a person may steer it in a viewer."""
    scale: Tensor | None = None
    """A scalar factor on the goals' ranges, if a curriculum may change it."""

    def __call__(self, ids: Tensor) -> None:
        """Draw new goals for some worlds."""
        raise NotImplementedError

    def start(self, plan: "ResetPlan") -> None:
        """For a goal that decides where its episode begins. It runs before the reset events."""

    def ghost(self, world: int) -> Ghost | None:
        """The pose that one world's robot should have now, if the goal is one."""
        return None

    def markers(self, env: "Env", world: int, data: mujoco.MjData) -> list[Marker]:
        """How a viewer draws one world's goal. `data` has that world's positions and velocities.

        By default, columns named x, y and z are a place, measured from the world's origin.
        """
        if not {"x", "y", "z"} <= set(self.labels):
            return []
        place = self.value[world, [self.labels.index(axis) for axis in "xyz"]] + env.scene.env_origins[world]
        return [Marker(place.cpu().numpy(), size=1.3)]


def mirrored(mirror: Callable[..., Mirror]) -> Callable[[F], F]:
    """States a function term's mirror. `mirror` gets a `Reflection`, and those of the term's parameters that it names.

    A class term has a method `mirror(reflection)` instead.
    """

    def state(func: F) -> F:
        vars(func)["mirror"] = mirror
        return func

    return state


def function_of(cfg: TermCfg) -> Callable[..., Any]:
    if not isinstance(cfg.func, str):
        return cfg.func
    if "." in cfg.func or ":" in cfg.func:
        return import_callable(cfg.func)
    from mjfleet import terms  # the library is built on this module

    if cfg.func not in terms.__all__:
        raise unknown("term", cfg.func, terms.__all__)
    return getattr(terms, cfg.func)


def bind(env: "Env", key: str, cfg: TermCfg, call_args: int = 0, given: tuple[Any, ...] = ()) -> Any:
    """Resolve a term's parameters, and return what is called on each step with `call_args` arguments.

    A function is called as `func(env, *given, *args, **params)`. A class is built as `cls(env, *given, **params)`.
    """
    with within(config_key(key)):
        func, provide = function_of(cfg), partial(_provide, env, key)
        if isinstance(func, type):
            return func(env, *given, **resolve_params(func, cfg.params, 1 + len(given), provide))
        return partial(func, env, *given, **resolve_params(func, cfg.params, 1 + len(given) + call_args, provide))


def config_key(key: str) -> str:
    """Where a user finds a term. Only control laws stand outside `task`."""
    return key if key.startswith("scene.") else f"task.{key}"


def _provide(env: "Env", key: str, name: str, hint: Any, value: Any) -> Any:
    """The live object for a parameter whose type asks for one. Left out, it goes by the parameter's name."""
    if hint is Random:
        return Random(env.clock, key)
    if hint is Memory:
        return env.memory.scope(key)
    if hint in (Selection, SceneEntityCfg) or isinstance(value, SceneEntityCfg):
        if not isinstance(value, SceneEntityCfg):
            value = {"name": value} if isinstance(value, str) else value or {}
            value = convert(SceneEntityCfg, {"name": name, **value} if isinstance(value, dict) else value, "")
        selection = env.selections[f"{config_key(key)}.params.{name}"] = env.scene.select(value)
        return selection
    if isinstance(hint, type) and issubclass(hint, Sensor | Command):
        what, known = ("sensor", env.scene.sensors) if issubclass(hint, Sensor) else ("command", env.commands)
        fitting = {label: item for label, item in known.items() if isinstance(item, hint)}
        if value is None and len(fitting) == 1:
            return next(iter(fitting.values()))
        if (value or name) not in fitting:
            raise unknown(what, value or name, fitting)
        return fitting[value or name]
    return None

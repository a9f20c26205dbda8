"""Turns plain data, as YAML gives it, into typed dataclasses."""

import collections.abc
import dataclasses
import inspect
import math
import pkgutil
import sys
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeVar

from mjfleet.errors import ConfigError, require, unknown, within

T = TypeVar("T")

_SCALARS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_trusted: ContextVar[tuple[str, ...] | None] = ContextVar("trusted", default=None)
_noted: ContextVar[set[str] | None] = ContextVar("noted", default=None)


class Pluggable:
    """A base of dataclasses, of which a config's key `func` chooses one: by name, or by import path."""

    built_in: ClassVar[dict[str, str]] = {}
    """Import paths by name. The first is the default."""

    @classmethod
    def named(cls, name: object) -> type:
        name = next(iter(cls.built_in)) if name is None else name
        if name in list(cls.built_in):
            return pkgutil.resolve_name(cls.built_in[str(name)])
        if not (isinstance(name, str) and {".", ":"} & set(name)):
            raise unknown("func", name, cls.built_in)
        kind = import_callable(name)
        fits = isinstance(kind, type) and issubclass(kind, cls) and dataclasses.is_dataclass(kind)
        require(fits, f"func: {name} must be a dataclass, and a subclass of {cls.__name__}")
        return typing.cast(type, kind)

    def func_name(self) -> str:
        path = plain(type(self))
        return next((name for name, known in self.built_in.items() if known == path), path)


def build(kind: type[T], value: object, key: str = "") -> T:
    """Convert `value` to `kind`. Errors name the offending key, starting from `key`."""
    return convert(kind, value, key)


def convert(hint: Any, value: Any, key: str) -> Any:
    """Like `build`, for any type hint. Objects that are typed already pass through."""
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        with within(key):
            member = _pick(args, value)
        return convert(member, value, key)
    if isinstance(hint, type) and issubclass(hint, Pluggable) and not isinstance(value, hint):
        with within(key):
            require(isinstance(value, Mapping), f"expected a mapping, got {value!r}")
            kind = hint.named(value.get("func"))
        return _dataclass(kind, {name: item for name, item in value.items() if name != "func"}, key)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return value if isinstance(value, hint) else _dataclass(hint, value, key)
    if origin in (dict, Mapping):
        require(isinstance(value, Mapping), f"{key}: expected a mapping, got {value!r}")
        # A null entry switches off something that an earlier config declared.
        kept = {name: item for name, item in value.items() if item is not None or args[1] is Any}
        return {str(name): convert(args[1], item, f"{key}.{name}") for name, item in kept.items()}
    if origin in (tuple, list):
        require(isinstance(value, list | tuple), f"{key}: expected a list, got {value!r}")
        hints = args if origin is tuple and args[-1] is not ... else args[:1] * len(value)
        require(len(hints) == len(value), f"{key}: expected {len(hints)} values, got {value!r}")
        return origin(convert(hints[i], item, f"{key}[{i}]") for i, item in enumerate(value))
    with within(key):
        return _leaf(hint, value)


def plain(value: Any) -> Any:
    """A config as the dicts, lists and scalars that YAML and JSON hold."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        choice = {"func": value.func_name()} if isinstance(value, Pluggable) else {}
        return choice | {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if callable(value):
        return f"{value.__module__}.{getattr(value, '__qualname__', type(value).__name__)}"
    return value if value is None or type(value) in _SCALARS else str(value)


def resolve_params(
    func: Callable[..., Any],
    given: Mapping[str, Any],
    positional: int,
    provide: Callable[[str, Any, Any], Any] | None = None,
) -> dict[str, Any]:
    """Check and convert the parameters after the `positional` ones. `provide` may supply one by its type."""
    parameters = list(inspect.signature(func).parameters.values())[positional:]
    named = {item.name: item for item in parameters if item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL)}
    resolved = {name: value for name, value in given.items() if name not in named}
    if resolved and not any(item.kind is item.VAR_KEYWORD for item in parameters):
        raise unknown("parameter", next(iter(resolved)), named)
    for name, parameter in named.items():
        hint, value = _hint(func, parameter), given.get(name, parameter.default)
        with within(f"params.{name}"):
            provided = provide(name, hint, None if value is parameter.empty else value) if provide else None
        if provided is not None:
            resolved[name] = provided
        elif name in given:
            resolved[name] = convert(hint, value, f"params.{name}")
        else:
            require(value is not parameter.empty, f"the parameter {name!r} is missing")
    return resolved


def _hint(func: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    """One annotation at a time, since a module may import the names in others for type checkers only."""
    if not isinstance(parameter.annotation, str):
        return Any if parameter.annotation is parameter.empty else parameter.annotation
    holder = type("Holder", (), {"__annotations__": {"value": parameter.annotation}})
    try:
        return typing.get_type_hints(holder, vars(sys.modules[func.__module__]), {})["value"]
    except NameError:
        return Any


def import_callable(path: str) -> Callable[..., Any]:
    """The function or class at `package.module.name`."""
    _require_trusted(path, path)
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        hint = ". If it is beside your configs, add --config-dir FOLDER." * isinstance(error, ModuleNotFoundError)
        raise ConfigError(f"cannot import {path!r}: {error}{hint}") from error
    require(callable(found), f"{path!r} is not a function or a class")
    _require_trusted(getattr(found, "__module__", None) or "", path)  # a trusted module may hold others' functions
    note_modules(path, getattr(found, "__module__", None) or path)
    return found


@contextmanager
def noting_imports() -> Iterator[None]:
    token = _noted.set(set())
    try:
        yield
    finally:
        _noted.reset(token)


def note_modules(*paths: str) -> None:
    if (noted := _noted.get()) is not None:
        noted.update(path.replace(":", ".") for path in paths)


def own_modules() -> list[str]:
    """Of what was imported while noting, the packages that a checkpoint may not import without `trust`."""
    always = tuple(f"{module}." for module in _always_trusted())
    return sorted({path.partition(".")[0] for path in _noted.get() or () if not f"{path}.".startswith(always)})


@contextmanager
def imports_limited_to(modules: Iterable[str]) -> Iterator[None]:
    """For a config from someone else: allow only these modules, the term library, and installed task packages."""
    token = _trusted.set((*_always_trusted(), *modules))
    try:
        yield
    finally:
        _trusted.reset(token)


def has_key(hint: Any, path: Sequence[str]) -> bool:
    """Whether a config of this type could hold the dotted key that has these parts."""
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if not path or hint is Any:
        return True
    if origin in (types.UnionType, typing.Union):
        return any(has_key(member, path) for member in args)
    if origin in (dict, Mapping):
        return has_key(args[1], path[1:])
    hints = typing.get_type_hints(hint) if dataclasses.is_dataclass(hint) else {}
    return path[0] in hints and has_key(hints[path[0]], path[1:])


def _always_trusted() -> list[str]:
    return ["mjfleet.terms", "mjfleet_tasks", *(point.module for point in metadata.entry_points(group="mjfleet.tasks"))]


def _require_trusted(name: str, path: str) -> None:
    trusted, dotted = _trusted.get(), f"{name.replace(':', '.')}."
    if trusted is not None and not dotted.startswith(tuple(f"{module}." for module in trusted)):
        modules = [*trusted[len(_always_trusted()) :], dotted.partition(".")[0]]
        raise ConfigError(
            f"the checkpoint would run {path!r}, which is not in an installed task package. If you trust that code, "
            f"add 'trust=[{','.join(modules)}]'."
        )


def _leaf(hint: Any, value: Any) -> Any:
    origin = typing.get_origin(hint)
    if origin is Literal and value not in typing.get_args(hint):
        raise unknown("value", value, typing.get_args(hint))
    if origin is collections.abc.Callable and not callable(value):
        require(isinstance(value, str), f"expected an import path, got {value!r}")
        return import_callable(value)
    if hint is Path:
        require(isinstance(value, str | Path), f"expected a path, got {value!r}")
        return Path(value).expanduser()
    if hint in _SCALARS:
        require(_fits(hint, value), f"expected {_SCALARS[hint]}, got {value!r}")
        return hint(value)
    return value


def _dataclass(kind: Any, value: Any, key: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    with within(key):
        require(isinstance(value, Mapping), f"expected a mapping with {', '.join(fields)}; got {value!r}")
        for name in value:
            if name not in fields:
                raise unknown("key", name, fields)
        for name, field in fields.items():
            optional = not (field.default is field.default_factory is dataclasses.MISSING)
            require(optional or name in value, f"the key {name!r} is missing")
    hints = typing.get_type_hints(kind)
    values = {name: convert(hints[name], item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    with within(key):
        return kind(**values)


def _pick(members: tuple[Any, ...], value: Any) -> Any:
    """The member of a union that `value` is meant for. If none fits, the first one words the error."""
    fitting = [member for member in members if _fits(member, value)] or [members[0]]
    if isinstance(value, Mapping) and all(map(dataclasses.is_dataclass, fitting)):
        types_ = [getattr(member, "type", None) for member in fitting]
        if len(fitting) > 1 and all(types_) and value.get("type", types_[0]) not in types_:
            raise unknown("type", value["type"], map(str, types_))
        return max(fitting, key=lambda member: _likeness(member, value))
    return fitting[0]


def _likeness(kind: Any, value: Mapping[str, Any]) -> tuple[bool, int]:
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    return "type" in value and defaults.get("type") == value["type"], len(defaults.keys() & value.keys())


def _fits(hint: Any, value: Any) -> bool:
    origin = typing.get_origin(hint) or hint
    if origin in (int, float):
        number = isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)
        return number and (origin is float or float(value).is_integer())
    if origin is Literal:
        return isinstance(value, str)
    if origin in (tuple, list):
        return isinstance(value, list | tuple)
    if origin is collections.abc.Callable:
        return callable(value) or isinstance(value, str)
    if origin is Path:
        return isinstance(value, str | Path)
    return isinstance(value, origin) or (dataclasses.is_dataclass(origin) and isinstance(value, Mapping))

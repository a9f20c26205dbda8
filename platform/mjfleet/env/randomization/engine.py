"""Draws each episode's parameters: a pure function of the episode's key, its variants and the ranges."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mjfleet.env import random
from mjfleet.env.randomization import inertia
from mjfleet.env.randomization.actuators import ActuatorFields
from mjfleet.env.randomization.cfg import RandomizationTermCfg, Ranges, RangesCfg
from mjfleet.env.randomization.friction import PairFriction
from mjfleet.env.randomization.parameters import PARAMETERS
from mjfleet.env.randomization.sampler import Distributions, Sampler
from mjfleet.env.randomization.schedule import Schedule
from mjfleet.errors import require, within
from mjfleet.scene.rotations import quat_from_rotvec, quat_mul
from mjfleet.scene.scene import Scene
from mjfleet.sim.backend import Capabilities
from mjfleet.sim.fields import Payload
from mjfleet.transfers import upload

_COUNTS = {"body": "nbody", "joint": "nv", "geom": "ngeom", "actuator": "nactuator"}


@dataclass
class Draw:
    """The parameters of some episodes, one row each."""

    terms: dict[str, Tensor]
    """What each term drew: (episodes, selected elements or 1, selected axes or 1)."""
    fields: Payload
    applied_by_env: dict[str, Tensor]
    edge: Tensor
    """Which of `Schedule.edges` the episode probes, or -1."""


class Randomizer:
    def __init__(self, scene: Scene, cfgs: Mapping[str, RandomizationTermCfg], ranges: RangesCfg) -> None:
        self._scene, self._sim = scene, scene.sim
        schedule = Schedule(cfgs, ranges)
        self.ranges, self._edges = schedule.ranges, schedule.edges
        self.pins: dict[str, Tensor] = {}
        """(worlds, draws) values that some terms take in place of their draws."""
        self._probing = ranges.adr.probability if ranges.adr else 0.0
        self.samplers: dict[str, Sampler] = {}
        for name, cfg in schedule.terms.items():
            with within(f"task.randomization.{name}"):
                self.samplers[name] = Sampler(name, cfg, scene)
        self._stream = (("adr", 2), *((f"randomization.{name}", item.size) for name, item in self.samplers.items()))
        self._distributions = Distributions(list(self.samplers.values()), self._edges, scene.sim.device)
        self._no_edge = torch.tensor(-1, device=scene.sim.device)
        self._off = torch.tensor(torch.nan, dtype=torch.float64, device=scene.sim.device)
        self._constants: dict[str, Tensor] = {}
        shaping = [cfg.axis_ids for cfg in cfgs.values() if cfg.field == "pseudo_inertia"]
        self._reshapes = any(1 <= axis <= 6 for axes in shaping for axis in axes)
        framing = {"body_ipos", "body_iquat"} & {cfg.field for cfg in cfgs.values()}
        self._moves_frames = bool(framing) or any(axes != [0] for axes in shaping)
        self._actuator_fields = ActuatorFields(scene, self.samplers.values())
        self._pair_friction = PairFriction(scene, self.samplers.values())
        memory = scene.memory.scope("randomization")
        self._drawn = memory.zeros("drawn", len(self.samplers), dtype=torch.float64)
        self._edge = memory.zeros("edge", dtype=torch.long)
        self._applied: dict[str, Tensor] = dict(scene.motors.gains)
        self._slots = {_slot(sampler): sampler.cfg.field for sampler in self.samplers.values()}
        self._for_env = [slot for slot, field in self._slots.items() if not PARAMETERS[field].writes]
        self._unread = set(self._for_env) - set(self._applied)
        for slot in sorted(self._unread):
            shape = self._count(self._slots[slot]), PARAMETERS[self._slots[slot]].width
            self._applied[slot] = memory.zeros(slot, *shape[: 1 + (shape[1] > 1)])

    def applied(self, slot: str) -> Tensor | None:
        """A parameter that the caller will apply, if it is randomized: (worlds, elements), and then any axes."""
        self._unread.discard(slot)
        return self._applied.get(slot)

    def delay(self, field: str) -> tuple[Tensor | None, int]:
        """Each world's delay in control steps, if it is randomized, and the longest that it can be."""
        values, cfgs = self.applied(field), [sampler.cfg for sampler in self.samplers.values()]
        return None if values is None else values[:, 0], int(sum(cfg.limits[1] for cfg in cfgs if cfg.field == field))

    def draw(self, keys: Tensor, variants: Tensor, ranges: Ranges, pins: Mapping[str, Tensor] | None = None) -> Draw:
        uniforms = random.uniform(keys, random.salts(self._stream, keys.device))
        return self._draw(uniforms, variants, ranges, pins or {})

    def start_episodes(self, ids: Tensor, variants: Tensor, clock: random.Clock) -> Payload:
        """Draw for some worlds, keep what the env applies, and return what the backend does."""
        if not self.samplers:
            return Payload()
        pins = {name: values[ids] for name, values in self.pins.items()}
        draw = self._draw(clock.uniform(self._stream, ids), variants, self.ranges, pins)
        for slot, values in draw.applied_by_env.items():
            self._applied[slot][ids] = values.float()
        off = self._off.expand(len(ids))
        means = [_mean(draw.terms[name]) if name in draw.terms else off for name in self.samplers]
        self._drawn[ids], self._edge[ids] = torch.stack(means, dim=1), draw.edge
        return draw.fields

    def pin(self, values: Mapping[str, np.ndarray]) -> None:
        """From the next reset on, give each world these (worlds, draws), or (worlds, 1), values of some terms."""
        self.pins = {
            name: torch.tensor(rows, dtype=torch.float64, device=self._sim.device) for name, rows in values.items()
        }

    def neutral(self, name: str, variants: Tensor) -> Tensor:
        """(worlds, selected elements, selected axes): what a term would have to draw to change nothing."""
        sampler = self.samplers[name]
        nominal = sampler.selected(self._nominal(_slot(sampler), variants))
        if sampler.cfg.operation == "set":
            return nominal
        return torch.full_like(nominal, 1.0 if sampler.cfg.operation == "scale" else 0.0)

    def episode_columns(self, ids: Tensor) -> dict[str, Tensor]:
        """Each term's mean draw in the current episodes, NaN if it is off."""
        columns = {f"param/{name}": drawn for name, drawn in zip(self.samplers, self._drawn[ids].T, strict=True)}
        return columns | ({"edge": self._edge[ids]} if self._edges else {})

    def check_backend(self, capabilities: Capabilities) -> None:
        for name, sampler in self.samplers.items():
            with within(f"task.randomization.{name}"):
                capabilities.require(sampler.cfg.parameter.writes)

    def check_terms(self) -> None:
        """Refuse terms that do nothing, or that can make a model unphysical in any of its variants."""
        counts = np.array([len(table.values["init_qpos"]) for table in self._sim.models.tables], dtype=int)
        every = torch.from_numpy(np.minimum(np.arange(counts.max(initial=1))[:, None], counts - 1))
        extremes: dict[str, Tensor] = {}
        for name, sampler in self.samplers.items():
            cfg, slot, parameter = sampler.cfg, _slot(sampler), sampler.cfg.parameter
            nominal = self._nominal(slot, every.to(self._sim.device))
            before = extremes.get(slot, nominal)
            after = [sampler.applied(before, before.new_full((1, 1, 1), end)) for end in cfg.limits]
            extremes[slot] = torch.cat(after)
            with within(f"task.randomization.{name}"):
                require(slot not in self._unread, f"no term of the task applies {cfg.field}, and no camera")
                require(cfg.operation != "scale" or sampler.selected(before).any(), "it scales a value that is 0")
                lowest = sampler.selected(extremes[slot].amin(dim=0, keepdim=True))
                must_exceed = parameter.positive & (sampler.selected(nominal).amax(dim=0, keepdim=True) > 0)
                bad = torch.where(must_exceed, lowest <= parameter.minimum, lowest < parameter.minimum)
                require(not bad.any(), f"the range lets {cfg.field} fall to {lowest.min():g}, which is not physical")
                highest = sampler.selected(extremes[slot]).max()
                require(
                    highest <= parameter.maximum, f"the range lets {cfg.field} rise to {highest:g}, beyond its limit"
                )
                if cfg.field == "body_inertia":
                    _check_triangle(after[0], after[1], together=cfg.shared)
            if cfg.field == "body_mass" and name in self.ranges and "body_inertia" not in self._slots:
                message = "changes mass and leaves inertia unchanged; use pseudo_inertia, or payload for a point mass"
                warnings.warn(f"task.randomization.{name} {message}", stacklevel=1)

    def _draw(self, uniforms: Tensor, variants: Tensor, ranges: Ranges, pins: Mapping[str, Tensor]) -> Draw:
        edge, terms = self._no_edge.expand(len(uniforms)), {}
        if self._edges:
            chance, choice = uniforms[:, :2].double().unbind(1)
            edge = torch.where(chance < self._probing, (choice * len(self._edges)).long(), edge)
        if self.samplers:
            drawn = self._distributions(uniforms[:, 2:].double(), ranges, edge if self._edges else None)
            parts = drawn.split([sampler.size for sampler in self.samplers.values()], dim=1)
            for (name, sampler), part in zip(self.samplers.items(), parts, strict=True):
                if name in ranges or name in pins:
                    terms[name] = sampler.shaped(pins.get(name, part))
        values = {slot: self._nominal(slot, variants) for slot in self._for_env}
        for name, part in terms.items():
            slot = _slot(sampler := self.samplers[name])
            values[slot] = sampler.applied(values[slot] if slot in values else self._nominal(slot, variants), part)
        for_env = {slot: values.pop(slot).squeeze(2) for slot in self._for_env}
        fields = self._lower(values, variants) | self._pair_friction(terms, variants)
        return Draw(terms, cast(Payload, fields), for_env, edge)

    def _count(self, field: str) -> int:
        if (element := PARAMETERS[field].element) == "camera":
            return len(self._scene.cameras)
        return 1 if element == "world" else getattr(self._scene.model, _COUNTS[element])

    def _nominal(self, slot: str, variants: Tensor) -> Tensor:
        """(worlds, elements, axes), for reading only."""
        field = self._slots[slot]
        parameter = PARAMETERS[field]
        shape = (self._count(field), parameter.width)
        if parameter.writes and parameter.nominal is None and field != "kp":
            return self._sim.nominal_view(field, variants).view(len(variants), *shape)
        if slot not in self._constants:
            self._constants[slot] = self._same_in_all_variants(slot).double().expand(math.prod(shape)).view(shape)
        return self._constants[slot].expand(len(variants), *shape)

    def _same_in_all_variants(self, slot: str) -> Tensor:
        field = self._slots[slot]
        if field == "kp":
            return self._actuator_fields.stiffness
        if field == "camera_fovy":
            return upload([camera.fovy for camera in self._scene.cameras.values()], self._sim.device)
        nominal = PARAMETERS[field].nominal
        return self._scene.motors.nominal[slot].flatten() if nominal is None else upload(nominal, self._sim.device)

    def _lower(self, values: dict[str, Tensor], variants: Tensor) -> dict[str, Tensor]:
        """From parameters to the model fields that they stand for."""
        fields = {name: value.squeeze(1 if name == "gravity" else 2) for name, value in values.items()}
        of_actuators = {name: fields.pop(name) for name in list(fields) if PARAMETERS[name].element == "actuator"}
        special = {name: fields.pop(name) for name in list(fields) if PARAMETERS[name].nominal is not None}
        for field in {field for name in special for field in PARAMETERS[name].writes} - fields.keys():
            fields[field] = self._sim.nominal_view(field, variants)  # each is replaced below
        if "body_iquat" in special:
            fields["body_iquat"] = quat_mul(quat_from_rotvec(special["body_iquat"]), fields["body_iquat"])
        if "pseudo_inertia" in special:
            theta, mass, moments = special["pseudo_inertia"], fields["body_mass"], fields["body_inertia"]
            ipos, iquat = fields.pop("body_ipos"), fields.pop("body_iquat")
            if self._moves_frames:  # writing the frames makes CPU worlds larger and slower
                new = inertia.perturb(mass, ipos, moments, iquat.clone(), theta, self._reshapes)
                fields |= dict(zip(PARAMETERS["pseudo_inertia"].writes, new, strict=True))
            else:
                fields["body_mass"], fields["body_inertia"] = inertia.scale_density(mass, moments, theta[..., :1])
        if "payload" in special:
            fields["body_mass"] = fields["body_mass"] + special["payload"]
        return fields | self._actuator_fields(of_actuators, variants)


def _slot(sampler: Sampler) -> str:
    """Terms on one parameter act in turn on the same values, but each push has a magnitude of its own."""
    cfg = sampler.cfg
    if cfg.gain is not None:
        return f"{cfg.field}/{cfg.gain}"
    return f"magnitude/{sampler.name}" if cfg.parameter.lifecycle == "interval" else cfg.field


def _mean(drawn: Tensor) -> Tensor:
    return drawn[:, 0, 0] if drawn.shape[1:] == (1, 1) else drawn.mean(dim=(1, 2))


def _check_triangle(low: Tensor, high: Tensor, together: bool) -> None:
    cases = [(low, low), (high, high)] if together else [(high, low)]
    fits = all((one <= (rest.roll(1, -1) + rest.roll(2, -1)) * (1 + 1e-6)).all() for one, rest in cases)
    require(
        fits, "the range lets one moment exceed the sum of the others; scale with shared: true, or use pseudo_inertia"
    )

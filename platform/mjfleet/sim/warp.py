"""The MuJoCo Warp backend. It is the same code on a CUDA device and on Warp's `cpu` device."""

import logging
from collections.abc import Callable, Collection, Mapping, Set
from socket import gethostname
from typing import Any

import mujoco
import mujoco_warp as mjw
import numpy as np
import torch
import warp as wp
from torch import Tensor

from mjfleet.errors import require
from mjfleet.sim import queries
from mjfleet.sim.backend import DIVERGED_SPEED, Alignment, Backend, BackendCfg, Capabilities, Overflow
from mjfleet.sim.fields import FIELDS, NEED_REFRESH, gain_is_stiffness, in_writing_order
from mjfleet.sim.gpus import visible_gpus, why_unusable
from mjfleet.sim.kernels.constants import derive, derived_fields
from mjfleet.sim.kernels.health import flag_worlds
from mjfleet.sim.kernels.rows import Rows, flat
from mjfleet.sim.kernels.splitmix import WarpSplitMix
from mjfleet.sim.models import Combination, Models, initial_data
from mjfleet.sim.warp_engine import Engine, compiling, data_bytes, put_model, start_warp, view
from mjfleet.transfers import upload

log = logging.getLogger(__name__)

_STATE = ("time", "qpos", "qvel", "act", "history")  # the parts of mjSTATE_FULLPHYSICS that Warp has
# Bits of `Data.overflow`, by the setting that sizes the buffer.
_BUFFERS = {"njmax": 0b11, "nconmax": 0b11100, "contact_matches": 1 << 6}
_FIXED_LIMITS = {1 << 5: "contacts of one geom with a height field", 1 << 8: "the horizon of a penetration query"}


class WarpBackend(Backend):
    """Resets go through a small second engine, so that they cost little and cannot touch other worlds."""

    capabilities = Capabilities(
        "warp", FIELDS, devices=("cuda", "cpu"), model_per_world=False, fixed_buffers=True, reusable=True
    )

    def __init__(self, models: Models, variants: np.ndarray, cfg: BackendCfg, threads: int = 1) -> None:
        start_warp()
        fault = None if cfg.device == "cpu" else self.gpu_fault()
        require(not fault or cfg.device != "cuda", f"MuJoCo Warp was to run on a GPU of {gethostname()}, but {fault}")
        name = "cpu" if fault or cfg.device == "cpu" else f"cuda:{torch.cuda.current_device()}"
        if name != "cpu":  # on one stream, Warp and torch see each other's writes without waiting
            torch.cuda.set_stream(wp.stream_to_torch(wp.get_stream(name)))
        super().__init__(models, variants, torch.device(name))
        layout = models.layout
        shared = put_model(layout, models.meshes, name)
        shared.opt.contact_sensor_maxmatch = cfg.contact_matches or shared.opt.contact_sensor_maxmatch
        buffers = _buffers(layout, cfg)
        self._main = Engine(shared, layout, self.num_worlds, name, **buffers)
        self._spare = Engine(shared, layout, min(self.num_worlds, max(4, self.num_worlds // 32)), name, **buffers)
        self._mask = wp.zeros(self.num_worlds, dtype=bool, device=name)
        self._mask_view = view(self._mask)
        self._rows, self._derived = Rows(self._spare.worlds, self.device), derived_fields(layout)
        self._overflowed = torch.zeros_like(self.diverged)
        self._one = torch.ones(1, device=self.device)
        self._minus_one = -self._one
        self._stiffness_sign = -torch.tensor(gain_is_stiffness(layout), dtype=torch.float32, device=self.device)
        with compiling(name):
            self.generator = WarpSplitMix(name)
        start = initial_data(layout)
        self._initial = {
            name: torch.tensor(getattr(start, name), dtype=torch.float32, device=self.device)
            for name in ("time", "act", "history")
            if np.any(getattr(start, name))
        }
        self._queries = queries.Queries(layout, self.device)
        self._warned = 0
        self._patch_memory: dict[str, Tensor] = {}  # graphs hold these addresses, so they outlast a restart
        self._publish()
        self.restart(models, variants)

    @classmethod
    def check(cls, model: mujoco.MjModel) -> None:
        start_warp()
        require(
            not model.opt.enableflags & mujoco.mjtEnableBit.mjENBL_SLEEP,
            "the model enables sleep, whose state snapshots do not hold; remove that flag",
        )
        require(model.nu == model.nactuator, "backend=warp has no <orientation> actuators. Use backend=pool.")
        put_model(model, {}, "cpu")

    @classmethod
    def bytes_per_world(cls, model: mujoco.MjModel, fields: Set[str], cfg: BackendCfg) -> int:
        start_warp()
        one, two = (data_bytes(model, worlds, **_buffers(model, cfg)) for worlds in (1, 2))
        return two - one

    @classmethod
    def gpu_fault(cls) -> str | None:
        start_warp()
        if wp.is_cuda_available() and torch.cuda.is_available():
            # Warp lists a GPU that it has no compiler for, and fails only at the first kernel.
            device = wp.get_device(f"cuda:{torch.cuda.current_device()}")
            if device.arch >= min(wp.get_cuda_supported_archs(), default=0):
                return None
        return why_unusable(visible_gpus())

    def restart(self, models: Models, variants: np.ndarray) -> None:
        self.models = models
        self._patches.clear()
        self._main.restore_model()
        self._mask_view.fill_(True)
        self._main.run(self._clear)
        for leftover in (self.diverged, self._overflowed, self._main["overflow"], self.sensordata):
            leftover.zero_()
        self.set_variants(self.all_ids, upload(variants, self.device).long())
        self.forward()

    def forward(self) -> None:
        before = self.sensordata.clone()
        self._main.run(_sense)
        torch.where(self._force_sensors, before, self.sensordata, out=self.sensordata)

    def set_velocity(self, ids: Tensor, qvel: Tensor) -> None:
        self.qvel[ids] = qvel

    def set_wrench(self, ids: Tensor, bodies: Tensor, wrench: Tensor) -> None:
        self._main["xfrc_applied"][ids[:, None], bodies] = wrench

    def set_variants(
        self, ids: Tensor, variants: Tensor, compiled: Mapping[Combination, mujoco.MjModel] | None = None
    ) -> None:
        self.variants[ids] = variants
        names = {name for table in self.models.tables for name in table.values} - {"init_qpos"}
        self._write_fields(ids, self._record(ids, self._complete(ids, {})))
        for name in names:
            target = self._expand(name)
            target[ids] = self.nominal_view(name, variants).to(target.dtype).reshape(len(ids), *target.shape[1:])
        if names:
            self._update(ids, (), refresh=True)
            self._place_static_geoms()

    def read_field(self, name: str, ids: Tensor) -> Tensor:
        values = self._main.field({"kp": "actuator_gainprm", "kd": "actuator_biasprm"}.get(name, name))
        values = values.expand(self.num_worlds, *values.shape[1:])[ids]
        return values[..., 0] if name == "kp" else -values[..., 2] if name == "kd" else values

    def site_jacobians(self, sites: tuple[int, ...]) -> Tensor:
        self._main.run(_place)
        return self._queries.site_jacobians(sites, *(self._main[n] for n in ("site_xpos", "subtree_com", "cdof")))

    def sample_heights(self, geom: int, body: int, offsets: Tensor, alignment: Alignment = "yaw") -> Tensor:
        main = self._main
        main.run(_place)
        points = queries.scan_points(main["xpos"][:, body], main["xmat"][:, body], offsets, alignment)
        return self._queries.heights(geom, main["geom_xpos"][:, geom], main["geom_xmat"][:, geom], points)

    def overflowed(self) -> Tensor:
        return self._overflowed

    def report_overflow(self) -> None:
        bits = int(np.bitwise_or.reduce(self._main["overflow"].cpu().numpy()))
        self._main["overflow"].zero_()
        self._overflowed.zero_()
        for bit, what in _FIXED_LIMITS.items():
            if bits & bit & ~self._warned:
                self._warned |= bit
                log.warning("MuJoCo Warp reached its fixed limit on %s, and goes on with fewer contacts.", what)
        sizes = self._buffer_sizes()
        if full := {name: 2 * sizes[name] for name, mask in _BUFFERS.items() if bits & mask}:
            raise Overflow(full)

    def grow(self, sizes: Mapping[str, int]) -> None:
        snapshot, sizes = self.snapshot(), self._buffer_sizes() | dict(sizes)
        for engine in (self._main, self._spare):
            engine.model.opt.contact_sensor_maxmatch = sizes["contact_matches"]
            engine.allocate(nconmax=sizes["nconmax"], njmax=sizes["njmax"])
        self._publish()
        self._place_static_geoms()
        self.restore(self.all_ids, snapshot)

    def _buffer_sizes(self) -> dict[str, int]:
        data, matches = self._main.data, self._main.model.opt.contact_sensor_maxmatch
        return {"nconmax": data.naconmax // self.num_worlds, "njmax": data.njmax, "contact_matches": matches}

    def _step(self, ctrl: Tensor, substeps: int) -> None:
        self._main["ctrl"].copy_(ctrl)
        for _ in range(substeps):
            self._main.run(mjw.step)
        self._main.run(self._flag)

    def _flag(self, model: Any, data: Any) -> None:
        flags = [wp.from_torch(mask) for mask in (self.diverged, self._overflowed)]
        wp.launch(flag_worlds, self.num_worlds, [data.qvel, data.ctrl, data.overflow, DIVERGED_SPEED, *flags])

    def _bare_step(self, ctrl: Tensor, substeps: int) -> Callable[[], object]:
        start = {name: self._main[name].clone() for name in ("qpos", "qvel", "qacc_warmstart")} | {"ctrl": ctrl.clone()}

        def step() -> None:
            for name, values in start.items():
                self._main[name].copy_(values)
            for _ in range(substeps):
                self._main.run(mjw.step)
            wp.synchronize_device(str(self.device))

        return step

    def _reset(self, ids: Tensor, qpos: Tensor, qvel: Tensor, fields: dict[str, Tensor]) -> None:
        self._mask_view.index_fill_(0, ids, True)
        self._main.run(self._clear)  # also clears the warm start, where a NaN would outlive the new state
        for name, values in self._initial.items():
            self._main[name][ids] = values
        self.qpos[ids], self.qvel[ids] = qpos.float(), qvel.float()
        self._update(ids, fields, sense=True)

    def _clear(self, model: Any, data: Any) -> None:
        mjw.reset_data(model, data, self._mask)
        self._mask.zero_()

    def _new_patch(self, name: str) -> Tensor:
        values = super()._new_patch(name)
        return self._patch_memory.setdefault(name, values).copy_(values)

    def _write_fields(self, ids: Tensor, fields: dict[str, Tensor]) -> None:
        if fields:
            self._update(ids, fields)

    def _update(self, ids: Tensor, patches: Collection[str], refresh: bool = False, sense: bool = False) -> None:
        """Bring some worlds' models up to their recorded patches, and then their constants and sensors if need be."""
        refresh |= not NEED_REFRESH.isdisjoint(patches)
        for name in patches:  # fields must be expanded before a capture
            self._targets(name)
        for name in self._derived if refresh else ():
            self._expand(name)
        for batch in ids.split(self._spare.worlds):
            self._rows.choose(batch)
            self._spare.run(self._update_rows, tuple(in_writing_order(sorted(patches))), refresh, sense)

    def _update_rows(self, model: Any, data: Any, patches: tuple[str, ...], refresh: bool, sense: bool) -> None:
        rows, main, spare = self._rows, self._main, self._spare
        for name in patches:
            for target, factors in self._targets(name):
                rows.write(flat(self._patches[name]), factors.expand(target.shape[1]), target)
        for name in main.per_world if refresh or sense else ():
            rows.gather(main.per_world[name], spare.per_world[name])
        if refresh:
            derive(self.models.layout, model, data)
            for name in self._derived:
                rows.scatter(spare.per_world[name], main.per_world[name])
        if sense:
            for name in ("qpos", "qvel", "geom_xpos", "geom_xmat"):
                rows.gather(main[name], spare[name])
            _sense(model, data)
            rows.scatter(spare["sensordata"], self.sensordata)
            rows.zero(self.sensordata, self._force_sensors)
        rows.release()

    def _targets(self, name: str) -> list[tuple[Tensor, Tensor]]:
        """The (worlds, columns) views of the model that a patch goes into, each with the factors of its columns."""
        if name == "kp":
            gain, bias = self._expand("actuator_gainprm"), self._expand("actuator_biasprm")
            return [(gain[..., 0], self._one), (bias[..., 1], self._stiffness_sign)]
        if name == "kd":
            return [(self._expand("actuator_biasprm")[..., 2], self._minus_one)]
        return [(flat(self._expand(name)), self._one)]

    def _expand(self, name: str) -> Tensor:
        self._spare.expand(name)
        return self._main.expand(name)

    def _place_static_geoms(self) -> None:
        """Warp places the geoms of welded bodies only once, from the shared model, and so misses variants."""
        main = self._main
        main.run(_place)
        bodies = torch.tensor(self.models.layout.geom_bodyid, dtype=torch.long, device=self.device)
        axes = main["xmat"][:, bodies]
        main["geom_xpos"].copy_(main["xpos"][:, bodies] + (axes @ main.field("geom_pos")[..., None])[..., 0])
        main["geom_xmat"].copy_(axes @ queries.matrix_of(main.field("geom_quat")))

    def _state(self) -> dict[str, Tensor]:
        main = self._main
        physics = torch.cat([main["time"][:, None], *(main[name] for name in _STATE[1:])], dim=1)
        return {"physics": physics, "wrench": main["xfrc_applied"], "warmstart": main["qacc_warmstart"]}

    def _set_state(self, ids: Tensor, rows: dict[str, Tensor]) -> None:
        main = self._main
        targets = [main["time"][:, None], *(main[name] for name in _STATE[1:])]
        for target, part in zip(targets, rows["physics"].split([t.shape[1] for t in targets], dim=1), strict=True):
            target[ids] = part.float()
        for name, key in (("xfrc_applied", "wrench"), ("qacc_warmstart", "warmstart")):
            main[name][ids] = rows.get(key, main[name].new_zeros(()))

    def _publish(self) -> None:
        self.qpos, self.qvel, self.sensordata = self._main["qpos"], self._main["qvel"], self._main["sensordata"]


def _buffers(model: mujoco.MjModel, cfg: BackendCfg) -> dict[str, int | None]:
    """With a height field, Warp's own guess of the constraint rows is huge, and beyond 200 dofs it fails."""
    return {"nconmax": cfg.nconmax, "njmax": cfg.njmax or (max(256, 8 * model.nv) if model.nhfield else None)}


def _place(model: Any, data: Any) -> None:
    mjw.kinematics(model, data)
    mjw.com_pos(model, data)


def _sense(model: Any, data: Any) -> None:
    """The part of `forward` that position and velocity sensors need."""
    mjw.fwd_position(model, data, factorize=False)
    data.sensordata.zero_()
    mjw.sensor_pos(model, data)
    mjw.fwd_velocity(model, data)
    mjw.sensor_vel(model, data)

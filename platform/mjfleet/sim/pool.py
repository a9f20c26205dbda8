"""The CPU backend: MuJoCo itself, batched by `BatchEnvPool`. No other module touches the pool."""

from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from functools import partial

import mujoco
import numpy as np
import torch
from mujoco_uni.batch_env import SUPPORTED_FIELDS, BatchEnvPool
from torch import Tensor

from mjfleet.errors import require
from mjfleet.sim.backend import DIVERGED_SPEED, Alignment, Backend, BackendCfg, Capabilities
from mjfleet.sim.fields import FIELDS, gain_is_stiffness, in_writing_order, read_field
from mjfleet.sim.models import Combination, Models, initial_data

_STATE = mujoco.mjtState.mjSTATE_FULLPHYSICS
_CTRL = int(mujoco.mjtState.mjSTATE_CTRL)
_WRENCH = int(mujoco.mjtState.mjSTATE_XFRC_APPLIED)
_HEAD_START = 1e-8  # s on each world's clock at a reset; see `_step`
_MOVE_FRAMES = {"body_ipos", "body_iquat"}
_MODEL_BYTES, _WRAPPER_BYTES = 6_000, 125_000  # measured: an mjModel beside its buffer, and its Python wrapper


class PoolBackend(Backend):
    """Holds the float64 state that the stateless pool is given on every call."""

    capabilities = Capabilities("pool", FIELDS, devices=("cpu",), model_per_world=True, fixed_buffers=False)

    def __init__(self, models: Models, variants: np.ndarray, cfg: BackendCfg, threads: int = 1) -> None:
        super().__init__(models, variants, torch.device("cpu"))
        layout = models.layout
        require(cfg.device != "cuda", "backend=pool runs on CPUs; for device=cuda use backend=warp")
        self.check(layout)
        _silence_mujoco()
        self._threads = threads if threads > 1 else 0  # with 0, the pool works on the calling thread
        self._qpos = slice(1, 1 + layout.nq)
        self._qvel = slice(1 + layout.nq, 1 + layout.nq + layout.nv)
        self._timestep = layout.opt.timestep
        self._initial = np.empty(mujoco.mj_stateSize(layout, _STATE))
        mujoco.mj_getState(layout, initial_data(layout), self._initial, _STATE)
        self._initial[0] += _HEAD_START
        self._physics = np.tile(self._initial, (self.num_worlds, 1))
        self._wrench = np.zeros((self.num_worlds, layout.nbody, 6))
        self._wrench_used = False
        self._servos = gain_is_stiffness(layout)
        self._native = _native_fields(layout)
        self.sensordata = torch.zeros(self.num_worlds, layout.nsensordata, device=self.device)
        self._open()
        self._publish()
        self.forward()

    @classmethod
    def check(cls, model: mujoco.MjModel) -> None:
        require(
            not model.opt.enableflags & mujoco.mjtEnableBit.mjENBL_SLEEP,
            "the model enables sleep, whose state would leak between worlds; remove that flag",
        )

    @classmethod
    def bytes_per_world(cls, model: mujoco.MjModel, fields: Set[str], cfg: BackendCfg) -> int:
        wrapped = fields - _native_fields(model) or fields & _MOVE_FRAMES
        return bool(fields) * (model.nbuffer + _MODEL_BYTES) + bool(wrapped) * _WRAPPER_BYTES

    def forward(self) -> None:
        fresh = _tensor(self._pool.forward(self._physics))
        self.sensordata = torch.where(self._force_sensors, self.sensordata, fresh)

    def set_velocity(self, ids: Tensor, qvel: Tensor) -> None:
        self._physics[ids.numpy(), self._qvel] = qvel.numpy()
        self.qvel[ids] = qvel

    def set_wrench(self, ids: Tensor, bodies: Tensor, wrench: Tensor) -> None:
        self._wrench[ids.numpy()[:, None], bodies.numpy()] = wrench.numpy()
        self._wrench_used = True

    def set_variants(
        self, ids: Tensor, variants: Tensor, compiled: Mapping[Combination, mujoco.MjModel] | None = None
    ) -> None:
        self.variants[ids] = variants
        self.models = replace(self.models, compiled={**self.models.compiled, **(compiled or {})})
        self._record(ids, self._complete(ids, {}))
        self._open()  # a pool cannot swap one world's model
        self._write_fields(self.all_ids, self._patches)

    def read_field(self, name: str, ids: Tensor) -> Tensor:
        if name in self._native:
            rows = [self._pool.get_field(world, name) for world in ids.tolist()]
        else:
            rows = [read_field(self._own_model(world), name) for world in ids.tolist()]
        return torch.from_numpy(np.reshape(rows, (len(ids), *read_field(self.models.layout, name).shape)))

    def site_jacobians(self, sites: tuple[int, ...]) -> Tensor:
        jacobians = self._pool.compute_site_jacobians(self._physics, sites, jacr=True)
        return _tensor(np.concatenate(jacobians, axis=2))

    def sample_heights(self, geom: int, body: int, offsets: Tensor, alignment: Alignment = "yaw") -> Tensor:
        return _tensor(self._pool.sample_hfield_height(self._physics, geom, offsets.numpy(), body, alignment=alignment))

    def _open(self) -> None:
        models = [self.models.model(tuple(row)) for row in self.variants.tolist()]
        self._pool = BatchEnvPool(models, nbatch=self.num_worlds, nthread=self._threads)
        self._models: dict[int, mujoco.MjModel] = {}

    def _own_model(self, world: int) -> mujoco.MjModel:
        """The way to what the pool cannot patch itself. It keeps the Python wrapper, which is large."""
        if world not in self._models:
            self._models[world] = self._pool.get_model(world)
        return self._models[world]

    def _step(self, ctrl: Tensor, substeps: int) -> None:
        control, spec = ctrl.numpy(), _CTRL
        if self._wrench_used:
            control, spec = np.hstack([control, self._wrench.reshape(self.num_worlds, -1)]), _CTRL | _WRENCH
        # MuJoCo puts a diverged world back at qpos0 and time 0, and the pool stops stepping it, so its
        # clock gives it away. That fails for a lone substep from time 0, hence the head start.
        due = self._physics[:, 0] + substeps * self._timestep
        self._physics, sensordata = self._pool.step(
            self._physics, nstep=substeps, control_spec=spec, control=control, return_sensor=True
        )
        self.sensordata = _tensor(sensordata)
        self._publish()
        healthy = np.abs(self._physics[:, 0] - due) < _HEAD_START / 2
        healthy &= np.abs(self.qvel.numpy()).max(axis=1, initial=0.0) < DIVERGED_SPEED
        healthy &= np.isfinite(control).all(axis=1)
        self.diverged |= torch.from_numpy(~healthy)

    def _bare_step(self, ctrl: Tensor, substeps: int) -> Callable[[], object]:
        return partial(self._pool.step, self._physics.copy(), nstep=substeps, control=ctrl.double().numpy())

    def _reset(self, ids: Tensor, qpos: Tensor, qvel: Tensor, fields: dict[str, Tensor]) -> None:
        rows = ids.numpy()
        physics = np.tile(self._initial, (len(rows), 1))
        physics[:, self._qpos], physics[:, self._qvel] = qpos.numpy(), qvel.numpy()
        self._physics[rows] = physics
        self._wrench[rows] = 0.0
        self.qpos[ids], self.qvel[ids] = qpos.float(), qvel.float()
        self.sensordata[ids] = _tensor(self._patch(rows, fields)).masked_fill_(self._force_sensors, 0.0)

    def _write_fields(self, ids: Tensor, fields: dict[str, Tensor]) -> None:
        if fields:
            self._patch(ids.numpy(), fields)

    def _patch(self, rows: np.ndarray, fields: dict[str, Tensor]) -> np.ndarray:
        """Write fields into some worlds' models, and return those worlds' sensors."""
        values = {name: field.numpy() for name, field in fields.items()}
        for name in in_writing_order(values.keys() - self._native):
            for world, value in zip(rows.tolist(), values[name], strict=True):
                model = self._own_model(world)
                if name == "kd":
                    model.actuator_biasprm[:, 2] = -value
                else:
                    read_field(model, name)[:] = value
                if name == "kp":
                    model.actuator_biasprm[self._servos, 1] = -value[self._servos]
        if values.keys() & _MOVE_FRAMES:
            # The midphase keeps each body's bounding boxes in its inertial frame, which is about to move.
            for world in rows.tolist():
                self._own_model(world).opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
        payload = {name: values[name].reshape(len(rows), -1) for name in values.keys() & self._native}
        return self._pool.reset(rows, self._physics[rows], randomization=payload or None)[1]

    def _state(self) -> dict[str, Tensor]:
        wrench = {"wrench": _tensor(self._wrench)} if self._wrench_used else {}
        return {"physics": torch.from_numpy(self._physics)} | wrench

    def _set_state(self, ids: Tensor, rows: dict[str, Tensor]) -> None:
        self._physics[ids.numpy()] = rows["physics"].numpy()
        self._wrench[ids.numpy()] = rows["wrench"].numpy() if "wrench" in rows else 0.0
        self._wrench_used |= "wrench" in rows
        self._publish()

    def _publish(self) -> None:
        self.qpos, self.qvel = _tensor(self._physics[:, self._qpos]), _tensor(self._physics[:, self._qvel])


def _native_fields(model: mujoco.MjModel) -> set[str]:
    """The pool's own `kp` overwrites the bias of every actuator, which suits servos and motors only."""
    if model.nu != model.nactuator:  # it counts actuators by their inputs
        return set(SUPPORTED_FIELDS) - {"kp", "kd"}
    unbiased = model.actuator_biastype == mujoco.mjtBias.mjBIAS_NONE
    return set(SUPPORTED_FIELDS) - (set() if (gain_is_stiffness(model) | unbiased).all() else {"kp"})


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).float()


def _silence_mujoco() -> None:
    """Diverged worlds are counted, so MuJoCo need not print each one, or write MUJOCO_LOG.TXT."""
    log = mujoco.MjLogConfig.get()
    log.logto_file = log.logto_console = False
    log.set()

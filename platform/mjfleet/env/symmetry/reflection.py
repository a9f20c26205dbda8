"""What a term builds its mirror from."""

import inspect
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import mujoco
import numpy as np

from mjfleet.env.symmetry.geometry import TOLERANCE, find_plane
from mjfleet.env.term import Command
from mjfleet.errors import ConfigError, require, within
from mjfleet.mirror import Mirror, MirrorCfg
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.selection import Selection

if TYPE_CHECKING:
    from mjfleet.env.env import Env

_ASKEW = 0.03  # rad by which a frame's axis may miss the image of another


class Reflection:
    """The left-right mirror of a scene. `gait_lead` is the share of a cycle by which a gait's image runs ahead."""

    def __init__(self, env: "Env", gait_lead: float = 0.5) -> None:
        self.env, self.gait_lead, entities = env, gait_lead, env.scene.entities
        self._robot = entities.get("robot") or max(entities.values(), key=lambda entity: len(entity.actuators))
        self.plane = find_plane(env.scene.model, self._robot.root_body)

    def vector(self, selection: Selection | None = None) -> Mirror:
        """Of a position, a velocity or a force in the root's frame. By default that is the robot's root."""
        return self.vector_in(self.plane.data.xmat[(selection.entity if selection else self._robot).root_body])

    def spin(self, selection: Selection | None = None) -> Mirror:
        """The same for an angular velocity or a torque."""
        return self.vector(selection).negated()

    def world_vector(self) -> Mirror:
        return self.vector_in(np.eye(3))

    def world_point(self) -> Mirror:
        """Of a place that is measured from the world's origin."""
        return self.world_vector().in_units(offset=-self.plane.point)

    def vector_in(self, frame: np.ndarray) -> Mirror:
        """`frame` is an `xmat` of `plane.data`."""
        matrix = self.plane.between(frame, frame)
        require(np.allclose(matrix, matrix.round(), atol=_ASKEW), "its frame's axes are askew to the mirror's plane")
        return Mirror(matrix.round().sum(axis=1), np.abs(matrix).argmax(axis=1))

    def joint_vel(self, selection: Selection) -> Mirror:
        """Of anything that is zero at rest: the selected joints' velocities, torques or changes of position."""
        joints, model = selection.model_ids["joint"].tolist(), self.plane.model
        partners = self.plane.partners[joints].tolist()
        if missing := [model.joint(partner).name for partner in partners if partner not in joints]:
            raise ConfigError(f"it leaves out {', '.join(missing)}. One term must select both sides.")
        return Mirror(self.plane.signs[joints], [joints.index(partner) for partner in partners])

    def joint_pos(self, selection: Selection) -> Mirror:
        pose = self.plane.data.qpos[self.plane.model.jnt_qposadr[selection.model_ids["joint"]]]
        return self.joint_vel(selection).in_units(offset=-pose)

    def sites(self, selection: Selection) -> Mirror:
        """Of one number for each selected site, which goes to the site on the other side."""
        return self.places(self.plane.data.site_xpos[selection.model_ids["site"]], selection.names["site"])

    def places(self, points: np.ndarray, names: Sequence[str] | None = None) -> Mirror:
        """The same for any (n, 3) points in `plane.data`."""
        partners, _ = _paired(self.plane.image(points), points, TOLERANCE * self.plane.size, names)
        return Mirror(np.ones(len(points)), partners)

    def rays(self, starts: np.ndarray, directions: np.ndarray) -> Mirror:
        images = np.hstack([self.plane.image(starts), directions @ self.plane.matrix])
        partners, _ = _paired(images, np.hstack([starts, directions]), _ASKEW / 10, None)
        return Mirror(np.ones(len(starts)), partners)

    def controls(self, actuators: Sequence[Actuator]) -> Mirror:
        """Partners are the actuators that push the same way in the mirror, whatever their transmission."""
        model, data, names = self.plane.model, self.plane.data, [item.name for item in actuators]
        moments = np.zeros((len(data.moment_rownnz), model.nv))
        mujoco.mju_sparse2dense(
            moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind
        )
        rows = model.actuator_outadr[[item.id for item in actuators]]
        strengths = np.linalg.norm(moments[rows], axis=1, keepdims=True)
        for item, strength in zip(actuators, strengths, strict=True):
            require(strength > 0 and len(item.columns) == 1, f"the partner of {item.name} cannot be derived")
        pushes, kinds = moments[rows] / strengths, np.array([item.control for item in actuators])
        images = pushes @ self.plane.velocity_matrix().T
        partners, signs = _paired(images, pushes, 2 * _ASKEW, names, alike=kinds[:, None] == kinds)
        lengths = data.actuator_length[rows]
        neutral = [
            item.ctrl_for(length / item.gear if item.control == "position" else 0.0)
            for item, length in zip(actuators, lengths, strict=True)
        ]
        return Mirror(signs, partners).in_units(offset=np.negative(neutral))

    def command(self, command: Command) -> Mirror:
        name = next(name for name, known in self.env.commands.items() if known is command)
        return self.of_term(f"commands.{name}", command, self.env.cfg.commands[name].mirror, command.value.shape[1])

    @cached_property
    def actions(self) -> Mirror:
        cfgs, terms = self.env.cfg.actions, self.env.actions.terms.items()
        return Mirror.join([self.of_term(f"actions.{name}", x, cfgs[name].mirror, len(x.labels)) for name, x in terms])

    def of_term(self, key: str, term: Any, configured: MirrorCfg | None, size: int) -> Mirror:
        """The one in its config, or else the one that its function or class states."""
        with within(f"task.{key}"):
            mirror = configured.build() if configured else self._stated(term)
            require(isinstance(mirror, Mirror), f"its mirror must be a Mirror, not {type(mirror).__name__}")
            require(len(mirror) == size, f"its mirror has {len(mirror)} columns, and the term {size}")
            require(mirror.undoes_itself(), "mirroring it twice does not bring it back")
        return mirror

    def _stated(self, term: Any) -> Mirror:
        state = getattr(term.func if isinstance(term, partial) else term, "mirror", None)
        if state is None:
            raise ConfigError(
                "it states no mirror. Give it `mirror: {signs: [...], order: [...]}`, or use `mjfleet.mirrored`."
            )
        if not isinstance(term, partial):
            return state(self)
        defaults = {name: item.default for name, item in inspect.signature(term.func).parameters.items()}
        _, *wanted = inspect.signature(state).parameters
        return state(self, **{name: value for name, value in (defaults | term.keywords).items() if name in wanted})


def _paired(
    images: np.ndarray, rows: np.ndarray, tolerance: float, names: Sequence[str] | None, alike: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The row that each image falls on, and a sign. With `alike`, only those pair, and also in opposite senses."""
    from scipy.optimize import linear_sum_assignment  # SciPy takes a second to import
    from scipy.spatial.distance import cdist

    costs = same = cdist(images, rows)
    if alike is not None:  # a muscle's partner pulls the same way, so that is preferred
        costs = np.minimum(same, cdist(-images, rows) + tolerance / 2) + ~alike
    own, partners = linear_sum_assignment(costs**0.5)  # the root, so that one without a partner displaces no other
    if len(lonely := np.flatnonzero(costs[own, partners] > tolerance)):
        what = ", ".join(names[index] for index in lonely.tolist()) if names else f"{len(lonely)} of its points"
        raise ConfigError(f"it has nothing opposite {what}. One term must cover both sides alike.")
    return partners, np.where(costs[own, partners] < same[own, partners], -1.0, 1.0)

"""Works out a first task, step by step."""

from dataclasses import replace
from typing import Literal

import numpy as np

from mjfleet.errors import require
from mjfleet.generation.actions import plan_actions
from mjfleet.generation.anatomy.joints import is_hinge
from mjfleet.generation.anatomy.legs import find_legs
from mjfleet.generation.anatomy.rotors import find_hover
from mjfleet.generation.anatomy.stance import take_stance
from mjfleet.generation.anatomy.wheels import find_wheels
from mjfleet.generation.contacts import ground_bodies, overlaps_at_start
from mjfleet.generation.drives import choose_drives, joint_efforts
from mjfleet.generation.goals import Gait, Hand, plan_gait, plan_hand
from mjfleet.generation.physics import LONGEST_TIMESTEP, fast_settings, with_settings
from mjfleet.generation.reading import could_travel, read_robot, require_usable
from mjfleet.generation.servos import grouped, sag, with_armature
from mjfleet.generation.speeds import flying_speeds, measured_speeds, rolling_speeds, walking_speeds
from mjfleet.generation.trials import CONTROL_PERIOD
from mjfleet.scene.assembly.builder import SceneBuilder
from mjfleet.scene.cfg import EntityCfg, InitialStateCfg, SceneCfg
from mjfleet.scene.terrain.cfg import TerrainCfg

Kind = Literal["legs", "wheels", "rotors", "other", "arm"]

RESET_SPREAD = 0.05  # rad
_CLEARANCE, _FLIGHT_HEIGHT = 0.01, 1.5  # m


class Draft:
    """All that the templates write. The entity is named `robot`."""

    def __init__(self, source: EntityCfg, may_repair: bool = True) -> None:
        loaded = read_robot(source, may_repair)
        self.robot = robot = loaded.anatomy
        require_usable(robot)
        self.hover = find_hover(robot)
        self.kind = self._find_limbs()
        self.welded_traveller = None if robot.mobile or loaded.entity.floating is False else could_travel(robot)
        """`legs` or `wheels`, if its base is welded although it has some."""

        efforts = joint_efforts(robot, self.wheels, loaded.released)
        if self.legs:
            take_stance(robot, self.legs, efforts)
        self.drives = choose_drives(robot, self.legs, self.wheels, efforts)
        self.speeds = self._speeds()
        self.actions = plan_actions(robot, self.drives, self.wheels, self.speeds[:2].max(), self.hover)
        require(
            self.actions.positions or self.actions.velocities or self.actions.controls,
            "none of its actuators can move it: each is switched off, has no force, or sits on a joint that is locked "
            "or that follows another. Free one of those joints, or put an actuator on another.",
        )
        self.floor = robot.floor or 0.0
        start = self._start()
        self.gait: Gait | None = plan_gait(robot, self.legs, efforts) if self.kind == "legs" else None
        self.hand: Hand | None = None if robot.mobile else plan_hand(robot, self.reaching_joints, loaded.released)
        self.entity = self._equipped(loaded.entity, start, loaded.part.model.opt.timestep)

        self.adds_ground = robot.falls and robot.floor is None
        terrain = TerrainCfg(type="plane") if self.adds_ground else None
        scene = SceneBuilder(SceneCfg({"robot": self.entity}, terrain)).compile_variant(())
        self.overlaps = overlaps_at_start(scene, robot.names(self.varied), RESET_SPREAD, robot.mobile)
        if self.overlaps:
            self.entity = replace(self.entity, exclude_contacts=tuple(overlap[:2] for overlap in self.overlaps))
            scene = SceneBuilder(SceneCfg({"robot": self.entity}, terrain)).compile_variant(())
        amplitudes = self.actions.amplitudes(scene)
        self.settings = fast_settings(scene, loaded.part.options, amplitudes, has_props=scene.ntree > 1)
        scene = with_settings(scene, self.settings)
        self.substeps = max(1, round(CONTROL_PERIOD / scene.opt.timestep))
        if self.kind == "other":
            self.speeds = measured_speeds(robot, scene, amplitudes)

    @property
    def reaching_joints(self) -> list[int]:
        return [joint for joint in self.drives.moved if joint in self.robot.joints] or self.robot.joints

    @property
    def observed(self) -> list[int]:
        """The joints whose positions tell the policy something. A wheel's angle does not, nor a still arm's."""
        if self.kind not in ("legs", "wheels"):
            return self.robot.joints
        in_legs = [joint for leg in self.legs for joint in leg.joints]
        return sorted({*self.drives.by_position, *in_legs})

    @property
    def rolling(self) -> list[int]:
        return [wheel.joint for wheel in self.wheels if not wheel.caster]

    @property
    def varied(self) -> list[int]:
        """The joints that a reset moves a little. For a slide, that would be far."""
        robot = self.robot
        joints = self.drives.by_position or [joint for joint in self.observed if joint not in robot.followers]
        return [joint for joint in joints if is_hinge(robot.model, joint)]

    @property
    def standing_height(self) -> float:
        """The root's z while the legs carry it."""
        return self.floor + self.robot.height() - sag(self.robot, self.legs, self.drives.servos)

    @property
    def trunk(self) -> str:
        """The heaviest part of the base; a URDF's root often weighs nothing."""
        model = self.robot.model
        return model.body(max(self.robot.rigid_part(self.robot.root), key=lambda body: model.body_mass[body])).name

    def _find_limbs(self) -> Kind:
        robot = self.robot
        on_ground = robot.falls and not self.hover
        self.wheels = find_wheels(robot) if on_ground else []
        if all(wheel.caster for wheel in self.wheels):  # skates are feet
            self.wheels = []
        self.legs = find_legs(robot, self.wheels) if on_ground else []
        if not robot.mobile:
            return "arm"
        return "rotors" if self.hover else "wheels" if self.wheels else "legs" if self.legs else "other"

    def _speeds(self) -> np.ndarray:
        match self.kind:
            case "legs":
                return walking_speeds(self.robot, self.legs)
            case "wheels":
                return rolling_speeds(self.robot, self.wheels, self.drives.efforts)
            case "rotors":
                return flying_speeds(self.robot)
        return np.zeros(3)

    def _start(self) -> InitialStateCfg:
        """Just clear of the ground, or in the air. A keyframe keeps a sound place of its own."""
        robot, pos = self.robot, None
        gap = robot.data.xpos[robot.root, 2] - robot.height() - self.floor
        wanted = _FLIGHT_HEIGHT if self.hover else min(_CLEARANCE, 0.1 * robot.size)
        sound = gap >= wanted if self.hover else robot.keyframe and 0 <= gap < 0.1 * robot.size
        if robot.falls and not sound:
            robot.raise_by(wanted - gap)
            pos = tuple(robot.data.xpos[robot.root].tolist()) if robot.floating else None
        rot = (1.0, 0.0, 0.0, 0.0) if robot.levelled else None
        lagging = self.hover and any(item.dynamics != "none" for item in robot.actuators)
        controls = self.hover.controls if self.hover and lagging else {}
        return InitialStateCfg(pos, rot, robot.changed_joints(), robot.keyframe, controls)

    def _equipped(self, entity: EntityCfg, start: InitialStateCfg, own_timestep: float) -> EntityCfg:
        robot, timestep, goal = self.robot, max(own_timestep, LONGEST_TIMESTEP), self.gait or self.hand
        servos = {joint: with_armature(robot, joint, servo, timestep) for joint, servo in self.drives.servos.items()}
        kept = tuple(item.name for item in robot.actuators if item not in self.drives.replaced)
        return replace(
            entity,
            init_state=start,
            own_actuators=(kept or False) if self.drives.replaced else True,
            actuators=grouped(robot, servos),
            sites=goal.added_sites if goal else {},
            collision_bodies=ground_bodies(robot, self.legs, self.wheels),
        )

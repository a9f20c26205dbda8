"""The term library. A config names these without an import path: `func: track_lin_vel`."""

from mjfleet.terms.actions import (
    ControlAction,
    IncrementalJointPositionAction,
    JointPositionAction,
    JointVelocityAction,
)
from mjfleet.terms.cameras import camera_depth, camera_mask, camera_rgb
from mjfleet.terms.commands import UniformCommand, VelocityCommand
from mjfleet.terms.curricula import advance_when, linear_schedule
from mjfleet.terms.events import ResetJoints, ResetRoot
from mjfleet.terms.flight import flew_off
from mjfleet.terms.gait import FeetFollowGait, feet_air_time, feet_slip, gait_phase
from mjfleet.terms.in_hand.grasps import StartFromGrasp
from mjfleet.terms.in_hand.spin import SpinCommand, object_axes, object_turn_rate, spin, spin_off_axis, spin_up_to
from mjfleet.terms.manipulation import (
    DifferentialIkAction,
    GripperAction,
    carried_near_goal,
    grasped,
    hand_near_object,
    hand_to_object,
    lifted,
    object_at_goal,
    object_goal_distance,
    object_lost,
    object_to_goal,
)
from mjfleet.terms.observations import (
    base_ang_vel,
    base_lin_vel,
    command_value,
    contact_forces,
    contacts,
    height_scan,
    joint_pos_rel,
    joint_sin_cos,
    joint_targets,
    joint_vel,
    last_action,
    projected_gravity,
    ray_distances,
    root_height,
    root_pos,
    sensor_data,
    site_pos,
    velocity_error,
)
from mjfleet.terms.reaching import ReachableGoal, hand_at_goal, hand_goal_distance, hand_near_goal, hand_to_goal
from mjfleet.terms.rewards import (
    action_l2,
    action_rate_l2,
    actuator_force_l2,
    alive,
    ang_vel_error,
    ang_vel_xy_l2,
    base_height_l2,
    contact_count,
    failed,
    flat_orientation_l2,
    joint_deviation_l2,
    joint_pos_limits,
    joint_vel_l2,
    lin_vel_error,
    lin_vel_z_l2,
    track_ang_vel,
    track_lin_vel,
)
from mjfleet.terms.terminations import fallen, illegal_contact, joint_outside, root_below
from mjfleet.terms.tracking.actions import MotionPositionAction
from mjfleet.terms.tracking.command import MotionCommand
from mjfleet.terms.tracking.observations import (
    motion_body_offsets,
    motion_joint_offset,
    motion_joint_pos,
    motion_joint_vel,
    motion_root_offset,
    motion_root_rotation,
    motion_root_velocity,
)
from mjfleet.terms.tracking.outcomes import MotionHeightLost, motion_ended, motion_error, motion_tilted, track_motion

__all__ = sorted(name for name, value in vars().items() if callable(value))

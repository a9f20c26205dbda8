"""The term library. A config names these without an import path: `func: track_lin_vel`."""

from mjfleet.terms.actions import JointPositionAction, ControlAction
from mjfleet.terms.commands import UniformCommand, VelocityCommand
from mjfleet.terms.curricula import linear_schedule, advance_when
from mjfleet.terms.events import ResetRoot, ResetJoints
from mjfleet.terms.gait import gait_phase, FeetFollowGait, feet_air_time, feet_slip
from mjfleet.terms.manipulation import DifferentialIkAction, GripperAction, hand_to_object, object_to_goal, object_goal_distance, object_at_goal, hand_near_object, grasped, lifted, carried_near_goal
from mjfleet.terms.observations import base_lin_vel, base_ang_vel, projected_gravity, root_pos, root_height, site_pos, joint_pos_rel, joint_sin_cos, joint_vel, last_action, command_value, sensor_data, contacts, contact_forces
from mjfleet.terms.rewards import alive, failed, lin_vel_error, ang_vel_error, track_lin_vel, track_ang_vel, lin_vel_z_l2, ang_vel_xy_l2, flat_orientation_l2, base_height_l2, joint_deviation_l2, joint_vel_l2, joint_pos_limits, actuator_force_l2, action_l2, action_rate_l2, contact_count
from mjfleet.terms.terminations import fallen, root_below, joint_outside, illegal_contact

__all__ = ['ControlAction', 'DifferentialIkAction', 'FeetFollowGait', 'GripperAction', 'JointPositionAction', 'ResetJoints', 'ResetRoot', 'UniformCommand', 'VelocityCommand', 'action_l2', 'action_rate_l2', 'actuator_force_l2', 'advance_when', 'alive', 'ang_vel_error', 'ang_vel_xy_l2', 'base_ang_vel', 'base_height_l2', 'base_lin_vel', 'carried_near_goal', 'command_value', 'contact_count', 'contact_forces', 'contacts', 'failed', 'fallen', 'feet_air_time', 'feet_slip', 'flat_orientation_l2', 'gait_phase', 'grasped', 'hand_near_object', 'hand_to_object', 'illegal_contact', 'joint_deviation_l2', 'joint_outside', 'joint_pos_limits', 'joint_pos_rel', 'joint_sin_cos', 'joint_vel', 'joint_vel_l2', 'last_action', 'lifted', 'lin_vel_error', 'lin_vel_z_l2', 'linear_schedule', 'object_at_goal', 'object_goal_distance', 'object_to_goal', 'projected_gravity', 'root_below', 'root_height', 'root_pos', 'sensor_data', 'site_pos', 'track_ang_vel', 'track_lin_vel']

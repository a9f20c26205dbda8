"""A model's masses and inertias."""

import logging

import mujoco
import numpy as np

from mjfleet.errors import ConfigError

log = logging.getLogger(__name__)

_FROM_GEOM = mujoco.mjtInertiaFromGeom
_SMALLEST_MOMENT = 1e-14  # kg m^2, below which MuJoCo calls an eigenvalue not positive
_THINNEST = 1e-3  # a repaired body's least second moment, as a share of its greatest
_MASS_SHARE = 1e-3  # of the heaviest body, for one that has no mass
_DENSITY = 1000.0  # kg/m^3, of the ball that stands in for a body with no inertia


class BadInertia(ConfigError):
    """A model that `repair_inertias` would mend."""


def check_inertias(spec: mujoco.MjSpec, repair: bool) -> None:
    """Refuse or repair the inertias that MuJoCo refused. It names only the first, and its cures change all."""
    faults = {body.name: fault for body in spec.bodies[1:] if (fault := _fault(body))}
    if not faults:
        return
    listing = ", ".join(f"{name} ({fault})" for name, fault in faults.items())
    if not repair:
        raise BadInertia(
            f"no real body has the inertia of {listing}. Correct the file, or set repair_inertias: true beside it, "
            "which changes only these."
        )
    heaviest = max(body.mass for body in spec.bodies)
    for name in faults:
        _repair(spec.body(name), spare_mass=_MASS_SHARE * (heaviest if heaviest > 0 else 1.0))
    log.warning("repair_inertias changed %s", listing)


def weighs(geom: mujoco.MjsGeom) -> bool:
    """Whether a geom adds to its body's mass."""
    lowest, highest = geom.compiler.inertiagrouprange
    has_mass = geom.density > 0 if np.isnan(geom.mass) else geom.mass > 0
    return has_mass and lowest <= geom.group <= highest and geom.parent.name != "world" and _is_inferred(geom.parent)


def freeze_inertias(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """State each body's compiled inertia, so that removing or adding geoms cannot change it."""
    spec.compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
    spec.compiler.settotalmass = -1
    spec.compiler.boundmass = spec.compiler.boundinertia = 0  # they were applied before the total mass
    for body in spec.bodies[1:]:
        body.explicitinertial = True
        body.mass, body.inertia = model.body_mass[body.id], model.body_inertia[body.id]
        body.ipos, body.iquat = model.body_ipos[body.id], model.body_iquat[body.id]
        body.fullinertia[0] = np.nan  # MuJoCo's mark for "not given"
        body.ialt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT


def _is_inferred(body: mujoco.MjsBody) -> bool:
    setting = body.compiler.inertiafromgeom
    if setting == _FROM_GEOM.mjINERTIAFROMGEOM_AUTO:
        return not body.explicitinertial or bool(np.isnan(body.ipos[0]))
    return bool(setting == _FROM_GEOM.mjINERTIAFROMGEOM_TRUE)


def _fault(body: mujoco.MjsBody) -> str | None:
    if any(weighs(geom) for geom in body.geoms):
        return None
    moments, _ = _principal_inertia(body)
    if _has_full_inertia(body) and moments.min() < _SMALLEST_MOMENT:
        return "a moment that is not positive"
    least, middle, greatest = np.sort(np.maximum(moments, body.compiler.boundinertia))
    if least + middle < greatest and not body.compiler.balanceinertia:
        return "moments that break the triangle inequality"
    if body.joints and not _carries_mass(body):
        return "it moves, but has no mass or no inertia"
    return None


def _carries_mass(body: mujoco.MjsBody) -> bool:
    """Itself, or in a body that is welded to it."""
    mass = max(body.mass, body.compiler.boundmass)
    least_moment = max(_principal_inertia(body)[0].min(), body.compiler.boundinertia)
    if min(mass, least_moment) >= mujoco.mjMINVAL or any(weighs(geom) for geom in body.geoms):
        return True
    return any(_carries_mass(child) for child in body.bodies if not child.joints)


def _has_full_inertia(body: mujoco.MjsBody) -> bool:
    return not np.isnan(body.fullinertia[0])


def _principal_inertia(body: mujoco.MjsBody) -> tuple[np.ndarray, np.ndarray]:
    """The stated moments, and their axes as columns."""
    if not _has_full_inertia(body):
        return np.array(body.inertia), np.eye(3)
    xx, yy, zz, xy, xz, yz = body.fullinertia
    return np.linalg.eigh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])


def _repair(body: mujoco.MjsBody, spare_mass: float) -> None:
    """Keep the centre, the axes and any mass, and raise the moments that are too small."""
    moments, axes = _principal_inertia(body)
    if body.joints and body.mass < mujoco.mjMINVAL:
        body.mass = spare_mass
    if moments.max() < _SMALLEST_MOMENT:
        radius = np.cbrt(3 * body.mass / (4 * np.pi * _DENSITY))
        moments = np.full(3, 0.4 * body.mass * radius**2)
    else:
        # An inertia is real if the mass has a positive spread, the integral of x^2 dm, along each axis.
        moments = np.maximum(moments, 0)
        spreads = moments.sum() / 2 - moments
        spreads = np.maximum(spreads, _THINNEST * spreads.max())
        moments = spreads.sum() - spreads
    if _has_full_inertia(body):
        mujoco.mju_mat2Quat(body.iquat, (axes * np.linalg.det(axes)).ravel())
    body.explicitinertial, body.inertia, body.ipos = True, moments, np.nan_to_num(body.ipos)
    body.fullinertia[0] = np.nan

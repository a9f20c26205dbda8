"""The body that a sensor sits on."""

import mujoco

from mjfleet.errors import unknown


def find_body(spec: mujoco.MjSpec, entity: str, body: str | None) -> mujoco.MjsBody:
    """By default the entity's root."""
    prefix = f"{entity}/"
    bodies = {item.name.removeprefix(prefix): item for item in spec.bodies if item.name.startswith(prefix)}
    if not bodies:
        raise unknown("entity", entity, dict.fromkeys(item.name.split("/")[0] for item in spec.bodies[1:]))
    if body is not None and body not in bodies:
        raise unknown("body", body, bodies)
    return bodies[body or next(iter(bodies))]

"""The init lifecycle. Sizes change a model's identity, so each size becomes a variant."""

from dataclasses import fields, replace

import numpy as np

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.randomization.cfg import RandomizationTermCfg
from mjfleet.errors import require, unknown, within
from mjfleet.scene.cfg import EntityCfg, EntitySettings, ModelCfg, Resize, SceneCfg, VariantEntityCfg


def scene_with_sizes(cfg: EnvCfg) -> SceneCfg:
    entities = dict(cfg.scene.entities)
    for name, term in cfg.randomization.items():
        if term.parameter.lifecycle == "init" and cfg.ranges.enabled:
            with within(f"task.randomization.{name}"):
                if term.entity not in entities:
                    raise unknown("entity", term.entity, entities)
                entities[term.entity] = _sized(entities[term.entity], name, term, cfg.ranges.width)
    return replace(cfg.scene, entities=entities)


def _sized(
    entity: EntityCfg | VariantEntityCfg, name: str, term: RandomizationTermCfg, width: float
) -> VariantEntityCfg:
    if isinstance(entity, EntityCfg):
        model, settings = ({f.name: getattr(entity, f.name) for f in fields(k)} for k in (ModelCfg, EntitySettings))
        entity = VariantEntityCfg({"": ModelCfg(**model)}, **settings)
    require(not callable(entity.assignment), "it adds variants, which the entity's assignment function does not know")
    spacing = np.geomspace if term.distribution == "log_uniform" else np.linspace
    variants, weights = {}, {}
    for (base, source), weight in zip(entity.sources.items(), entity.weights.tolist(), strict=True):
        for factor in spacing(term.bound(0, width), term.bound(1, width), term.steps or 1).tolist():
            x, y, z = (factor if axis in term.axis_ids else 1.0 for axis in range(3))
            step = Resize("geom" if term.field == "geom_size" else "mesh", term.names, (x, y, z), name)
            label = f"{base}@{name}-{factor:.4g}".lstrip("@")
            variants[label], weights[label] = replace(source, resize=(*source.resize, step)), weight
    held_out = tuple(label for label in variants if label.rpartition("@")[0] in entity.held_out)
    return replace(entity, variants=dict(variants), folder=None, assignment=weights, held_out=held_out)

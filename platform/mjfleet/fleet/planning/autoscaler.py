"""What a cluster can grow to. Ray's autoscaler does not publish that, so it is read from the autoscaler's own file."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import psutil
import yaml

from mjfleet.fleet.planning.machine import Capacity

log = logging.getLogger(__name__)

_DEFAULT_MAX_WORKERS = 2  # Ray's


def autoscaler_config(session: str) -> dict[str, Any] | None:
    """The file of this Ray session's autoscaler, if that runs on this machine, as it does for a job under `ray up`."""
    for process in psutil.process_iter(["cmdline"]):
        options = dict(word.split("=", 1) for word in process.info["cmdline"] or () if "=" in word)
        if "--autoscaling-config" in options and session in Path(options.get("--logs-dir", "")).parts:
            with suppress(psutil.Error, OSError):  # another user's
                file = Path(process.cwd(), Path(options["--autoscaling-config"]).expanduser())
                return yaml.safe_load(file.read_text())
    return None


def cluster_capacity(present: Mapping[str, float], config: Mapping[str, Any] | None) -> Capacity:
    """The cluster at its largest, so that a run's plan does not depend on which nodes happen to be up."""
    cores, gpus = int(present.get("CPU", 0)), int(present.get("GPU", 0))
    if not config or not (workers := _workers(config)):
        return Capacity(cores, gpus, cluster=True)
    head = config["available_node_types"][config["head_node_type"]].get("resources", {})
    # GPU nodes are too dear to start for their cores, unless there are no others.
    plain = [node for node in workers if not node.get("GPU")] or workers
    return Capacity(
        max(cores, int(sum(node.get("CPU", 0) for node in [head, *plain]))),
        max(gpus, int(sum(node.get("GPU", 0) for node in [head, *workers]))),
        cluster=True,
        grows=True,
    )


def _workers(config: Mapping[str, Any]) -> list[Mapping[str, float]]:
    """The resources of each worker that may run at once. The types take turns under the cluster's own limit."""
    limit, by_type = config.get("max_workers", _DEFAULT_MAX_WORKERS), []
    for name, kind in config.get("available_node_types", {}).items():
        resources, count = kind.get("resources", {}), kind.get("max_workers", limit)
        if name == config["head_node_type"] or not count:
            continue
        if "memory" in resources:
            by_type.append([resources] * count)
        else:
            log.warning(
                "A fleet books memory, so the autoscaler will start no `%s` node for it. Add `memory`, in bytes, to "
                "that node type's `resources`.",
                name,
            )
    return [node for node in chain(*zip_longest(*by_type)) if node][:limit]

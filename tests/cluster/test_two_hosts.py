"""Two hosts, as network namespaces that reach each other and nothing else."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import command, iterations_done, read_json, wait_until

pytestmark = pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="needs root and iproute2")

ADDRESSES = ("10.213.0.1", "10.213.0.2")


@pytest.fixture
def hosts():
    names = [f"mjfleet-{os.getpid()}-{side}" for side in "ab"]

    def ip(*arguments):
        subprocess.run(["ip", *arguments], check=True)

    try:
        for name in names:
            ip("netns", "add", name)
        ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", names[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for link in ("lo", "wire"):
                ip("-n", name, "link", "set", link, "up")
        yield [["ip", "netns", "exec", name] for name in names]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name])


def node_id(nodes, host):
    """That of the second host's live node."""
    script = (
        f"import ray; ray.init('{ADDRESSES[0]}:6379'); "
        f"print(*(n['NodeID'] for n in ray.nodes() if n['Alive'] and n['NodeManagerAddress'] == '{ADDRESSES[1]}'))"
    )
    return subprocess.check_output([*host, sys.executable, "-c", script], env=nodes.environment, text=True).split()[-1]


def test_run_loses_a_host_gets_it_back_leaves_it_when_it_drains_and_ends_as_if_undisturbed(nodes, hosts, cli):
    Path("ball.xml").write_text('<mujoco><worldbody><body pos="0 3 5"><geom size=".1"/></body></worldbody></mujoco>')
    nodes.environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "1"
    nodes.environment["RAY_max_direct_call_object_size"] = "500"  # or the driver would get these tiny snapshots
    head = ("--head", "--port=6379", "--include-dashboard=false")
    nodes.start(*head, "--num-cpus=1", f"--node-ip-address={ADDRESSES[0]}", prefix=hosts[0])
    # The second host cannot see the driver's folder, and so neither the model nor the run.
    blind = ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(Path.cwd())]
    joining = (f"--address={ADDRESSES[0]}:6379", "--num-cpus=1", f"--node-ip-address={ADDRESSES[1]}")
    second = nodes.start(*joining, prefix=[*hosts[1], *blind])

    def wait_for_shards_on(addresses):
        wait_until(lambda: sorted(shard["node"] for shard in read_json("run/fleet.json")) == list(addresses), driver)
        start = iterations_done("run")
        wait_until(lambda: iterations_done("run") >= start + 2, driver)

    shared = ("task=cartpole", "+scene.entities.ball.file=ball.xml", "fleet.num_envs=8", "fleet.actors=2")
    shared += ("algo.steps=64", "algo.epochs=1", "train.iterations=100000", "logger=none")
    arguments = command("train", *shared, f"fleet.address='{ADDRESSES[0]}:6379'", "fleet.replace_s=3", "run.dir=run")
    arguments += ["fleet.snapshot_every=2", "train.checkpoint_every=100000"]  # so that only a copy can serve
    with subprocess.Popen(
        [*hosts[0], *arguments], env=nodes.environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as driver:
        try:
            wait_until(lambda: iterations_done("run") >= 3, driver)
            wait_for_shards_on(ADDRESSES)
            subprocess.run([*hosts[1], "ip", "link", "set", "wire", "down"], check=True)
            nodes.kill(second)
            wait_for_shards_on([ADDRESSES[0]] * 2)
            subprocess.run([*hosts[1], "ip", "link", "set", "wire", "up"], check=True)
            nodes.start(*joining, prefix=[*hosts[1], *blind])
            wait_for_shards_on(ADDRESSES)
            drain = ["ray", "drain-node", joining[0], "--reason=DRAIN_NODE_REASON_PREEMPTION", "--reason-message=spot"]
            subprocess.run(
                [*hosts[0], *drain, f"--node-id={node_id(nodes, hosts[0])}"], env=nodes.environment, check=True
            )
            wait_for_shards_on([ADDRESSES[0]] * 2)
            driver.terminate()
            output = driver.communicate(timeout=300)[0]
        finally:
            driver.kill()
    assert driver.returncode == 130 and "No replacement came" in output and "is draining" in output, output
    # Each host held the other's copy.
    assert re.search("come back from snapshots, and run [12] rounds", output) and "older ones" not in output, output
    assert read_json("run/summary.json")["actor_restarts"] == 1, "a drained node must not count as a failure"
    cli("train", *shared, "fleet=inline", f"train.iterations={iterations_done('run')}", "run.dir=calm")
    assert read_json("run/summary.json")["weights_sha256"] == read_json("calm/summary.json")["weights_sha256"]

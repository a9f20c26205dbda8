"""Which of several files of one name a task gets."""

from pathlib import Path

import pytest

from mjfleet.cli.commands.train import TrainCommand
from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import compose, launch
from mjfleet.config import plain
from robot_files import write

TASK = "scene: {entities: {robot: {file: arm.xml}}}\ntask: {}\n"


@pytest.fixture(params=["compose", "launch"])
def located(request):
    write("mine/task/arm.yaml", TASK)

    def run(*overrides):
        arguments = Arguments.parse(["--config-dir", "other", "--config-dir", "mine", "task=arm", *overrides])
        configs = []
        if request.param == "compose":
            configs.append(compose(plain(TrainCommand()), "train", arguments))
        else:
            launch(plain(TrainCommand()), "train", arguments, configs.append)
        return str(Path(configs[0]["scene"]["entities"]["robot"]["file"]).relative_to(Path.cwd()))

    return run


def test_file_beside_the_task_wins(located):
    files = ["mine/arm.xml", "mine/task/arm.xml", "arm.xml", "other/arm.xml"]
    for file in files:
        write(file, "")
    for file in files:
        assert located() == file
        Path(file).unlink()


@pytest.mark.parametrize("override", ["scene.entities.robot.file=arm.xml", "scene.entities={robot:{file:arm.xml}}"])
def test_path_on_the_command_line_is_the_shells(located, override):
    for file in ("mine/arm.xml", "arm.xml", "other/arm.xml"):
        write(file, "")
    assert located(override) == "arm.xml"

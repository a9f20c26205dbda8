import pickle
from pathlib import Path

import pytest
import torch

from mjfleet import ConfigError, RunError
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.tensor_files import DamagedCheckpoint


def saved():
    path = Path("a.pt")
    Checkpoint(1, None, {}, {}, {"weights": torch.arange(1000.0)}, {}, []).save(path)
    return path


def test_damage_to_a_checkpoint_is_noticed():
    path = saved()
    whole = path.read_bytes()
    assert Checkpoint.load(path).learner["weights"][999] == 999
    middle = len(whole) // 2
    for content in (whole[:-40], b"", whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]):
        path.write_bytes(content)
        with pytest.raises(DamagedCheckpoint):
            Checkpoint.load(path)


def test_checkpoint_of_a_later_format_asks_for_an_upgrade():
    torch.save({"format": 99}, "a.pt")
    with pytest.raises(ConfigError, match="format 99.*upgrade"):
        Checkpoint.load(Path("a.pt"))


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_loading_runs_no_pickled_code():
    torch.save({"format": 1, "config": Touch()}, "a.pt", pickle_module=pickle)
    with pytest.raises(DamagedCheckpoint):
        Checkpoint.load(Path("a.pt"))
    assert not Path("ran").exists()


def test_failed_write_leaves_the_old_checkpoint(monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = saved()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(RunError, match="No space left"):
        Checkpoint(2, None, {}, {}, {}, {}, []).save(path)
    assert Checkpoint.load(path).iteration == 1 and list(Path().iterdir()) == [path]

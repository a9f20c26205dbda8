"""Real s3fs, against a moto server on loopback."""

import json
import os
import secrets
import sys
from importlib import metadata

import fsspec
import pytest

from helpers import read_json
from mjfleet import ConfigError
from mjfleet.storage.folder import Folder

QUICK = ("task=cartpole", "fleet=inline", "fleet.num_envs=8", "task.episode_length_s=0.5", "logger=none")


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def store(endpoint, monkeypatch):
    """A client of the test's own, with no cache, which therefore sees what the server holds."""
    import s3fs

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "made-up")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {})  # a developer's own endpoint would win over the variable
    s3fs.S3FileSystem.clear_instance_cache()
    yield s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def bucket(store):
    store.mkdir(name := f"runs-{secrets.token_hex(4)}")
    return name


def buckets(store):
    return {item["Name"] for item in store.call_s3("list_buckets")["Buckets"]}


def test_run_is_trained_pruned_resumed_and_evaluated(cli, store, bucket, caplog):
    def stored(name):
        return json.loads(store.cat_file(f"{bucket}/{name}"))

    def checkpoints():
        return [name.rpartition("/")[2] for name in store.find(f"{bucket}/run/checkpoints")]

    train = ("train", *QUICK, "train.checkpoint_every=1", "run.keep_checkpoints=2")
    assert cli(*train, f"run.dir=s3://{bucket}/run", "train.iterations=3")[0] == 0
    assert checkpoints() == ["0000002.pt", "0000003.pt"]
    first_rows = store.cat_file(f"{bucket}/run/metrics.jsonl")

    code, output = cli(*train, f"run.dir=s3://{bucket}/run")
    assert code == 2 and "holds a run already" in output

    assert cli(*train, f"run.dir=s3://{bucket}/run", "train.iterations=5", "run.resume=true")[0] == 0
    assert checkpoints() == ["0000004.pt", "0000005.pt"]
    rows = store.cat_file(f"{bucket}/run/metrics.jsonl")
    assert rows.startswith(first_rows) and len(rows.splitlines()) == 5  # they hold times, so a rerun would differ
    assert cli(*train, "run.dir=local", "train.iterations=5")[0] == 0
    assert stored("run/summary.json")["weights_sha256"] == read_json("local/summary.json")["weights_sha256"]

    evaluate = ("eval", "eval.episodes=2", "fleet=inline", "logger=none")
    assert cli(*evaluate, f"checkpoint=s3://{bucket}/run", f"run.dir=s3://{bucket}/eval")[0] == 0
    assert stored("eval/eval.json")["checkpoints"][0]["iteration"] == 5 and store.exists(f"{bucket}/eval/report.html")
    assert not [name for name in store.find(bucket) if name.endswith((".partial", ".lease"))]
    assert "Cannot upload" not in caplog.text


@pytest.mark.parametrize(
    "command", [("train", *QUICK, "train.iterations=1", "run.dir={}"), ("eval", "checkpoint={}"), ("report", "{}")]
)
def test_mistyped_bucket_is_refused_and_not_created(cli, store, bucket, command):
    code, output = cli(*(word.format(f"s3://{bucket}x/run") for word in command))
    assert code == 2 and f"there is no bucket '{bucket}x'" in output
    assert bucket in buckets(store) and f"{bucket}x" not in buckets(store)


def test_bucket_that_is_deleted_during_a_run_is_not_created_again(store, bucket, caplog):
    folder = Folder(f"s3://{bucket}/run")
    with folder.claimed():
        store.rm(bucket, recursive=True)
        folder.write_json("summary.json", {})
        assert not folder.sync() and "Cannot upload" in caplog.text and bucket not in buckets(store)
        store.mkdir(bucket)
    assert store.exists(f"{bucket}/run/summary.json")


def test_missing_credentials_are_named(bucket, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(ConfigError, match="cannot open s3://.*credentials"):
        Folder(f"s3://{bucket}/run")


def test_old_s3fs_is_refused_before_anything_is_written(cli, store, bucket, tmp_path, monkeypatch):
    (record := tmp_path / "site/s3fs-0.4.2.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Name: s3fs\nVersion: 0.4.2\n")
    monkeypatch.syspath_prepend(record.parent)
    code, output = cli("train", *QUICK, "train.iterations=1", f"run.dir=s3://{bucket}/run")
    assert code == 2 and "0.4.2 is installed" in output and "`s3` extra" in output
    assert not store.find(bucket)


def test_missing_s3fs_is_named(bucket, monkeypatch):
    site = str(metadata.distribution("s3fs").locate_file(""))
    with monkeypatch.context() as patch, pytest.raises(ConfigError, match="needs s3fs .* `s3` extra"):
        patch.setattr(sys, "path", [folder for folder in sys.path if folder != site])
        Folder(f"s3://{bucket}/run")

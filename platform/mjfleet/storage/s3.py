"""What is checked before an S3 URL is used."""

import re
from importlib import metadata
from typing import Any
from urllib.parse import urlsplit

from mjfleet.errors import ConfigError, require

OLDEST_S3FS = (2024, 2)  # goes with the oldest fsspec that mjfleet takes


def is_s3(location: str) -> bool:
    return urlsplit(location).scheme in ("s3", "s3a")


def require_s3fs(location: str) -> None:
    """pip settles a conflict by installing s3fs 0.4.2, which uploads, but fails at the first checkpoint to prune."""
    needed = f"{location} needs s3fs {OLDEST_S3FS[0]}.{OLDEST_S3FS[1]} or newer"
    try:
        version = metadata.version("s3fs")
    except metadata.PackageNotFoundError:
        raise ConfigError(f"{needed}. Install mjfleet's `s3` extra.") from None
    require(
        tuple(map(int, re.findall(r"\d+", version)[:2])) >= OLDEST_S3FS,
        f"{needed}, and {version} is installed. Install mjfleet's `s3` extra.",
    )


def require_bucket(filesystem: Any, location: str) -> None:
    bucket, key, _ = filesystem.split_path(location)
    require(bucket, f"{location} names no bucket")
    try:
        # `exists` would hide why it failed, and needs rights to the whole bucket, where a user may have a prefix only.
        filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{key.rstrip('/')}/" if key else "", MaxKeys=1)
    except FileNotFoundError:
        raise ConfigError(
            f"cannot open {location}: there is no bucket '{bucket}'. Check its name, or create it first."
        ) from None
    except Exception as error:  # botocore's errors for credentials and connections are no OSErrors
        raise ConfigError(f"cannot open {location}: {error}") from error

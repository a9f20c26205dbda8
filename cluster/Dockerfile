# One image for head, CPU and GPU nodes. From the repository's root:
#   docker build -f cluster/Dockerfile -t mjfleet .
# The torch and Warp wheels bring their own CUDA libraries, so a GPU node needs only NVIDIA's driver.
FROM python:3.11-slim-bookworm

# OSMesa renders videos. KubeRay's probes use wget, and Ray's cluster launcher uses rsync.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 rsync wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/mjfleet
COPY constraints.txt pyproject.toml README.md LICENSE ./
COPY platform platform
COPY tasks tasks
COPY conf conf
# s3fs serves run.dir=s3://... Its botocore pins differ from the tested ones, so those are left open.
# hadolint ignore=DL3013
RUN grep -v -E '^(boto|s3transfer|fsspec)' constraints.txt >/tmp/constraints.txt \
    && pip install --no-cache-dir --constraint /tmp/constraints.txt . s3fs

ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility RAY_USAGE_STATS_ENABLED=0
WORKDIR /root

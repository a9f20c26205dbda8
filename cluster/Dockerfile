# One image for head, CPU and GPU nodes. From the repository's root:
#   docker build -f cluster/Dockerfile -t mjfleet .
# The torch and Warp wheels bring their own CUDA libraries, so a GPU node needs only NVIDIA's driver, R580 or newer.
FROM python:3.11-slim-bookworm

# OSMesa renders videos. KubeRay's probes use wget, and Ray's autoscaler sets workers up
# with ssh and rsync from inside the head's container.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/mjfleet
COPY constraints.txt pyproject.toml README.md LICENSE ./
COPY platform platform
COPY tasks tasks
COPY conf conf
# Ray's autoscaler starts AWS nodes with boto3. The constraints hold it to a botocore that s3fs takes too.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt '.[s3,sweep]' boto3

# Ray's launcher passes only --runtime=nvidia, which shows a container no GPU unless the image asks for them.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# GKE mounts the driver here, and does not tell the loader.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=$PATH:/usr/local/nvidia/bin
ENV RAY_USAGE_STATS_ENABLED=0
WORKDIR /root

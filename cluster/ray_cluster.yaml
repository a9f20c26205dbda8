# A Ray cluster on AWS, with CPU and GPU nodes that start when a fleet asks for them.
# Put in YOUR_REGISTRY and YOUR_AMI, then:  ray up cluster/ray_cluster.yaml
# Nodes need Docker, and those with a GPU also NVIDIA's container toolkit and driver R580 or newer. AWS's Deep
# Learning Base AMI has them. Its id differs by region and changes with each release, so look it up:
#   aws ssm get-parameter --region us-west-2 --query Parameter.Value --output text \
#     --name /aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
# Submit through the tunnel of `ray dashboard cluster/ray_cluster.yaml`, which keeps the port private.
cluster_name: mjfleet
max_workers: 12
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2
auth:
  ssh_user: ubuntu
docker:
  image: YOUR_REGISTRY/mjfleet:latest # built from cluster/Dockerfile
  # Each node pulls it. For a private registry, put `docker login` into initialization_commands.
  container_name: mjfleet
  run_options: ["--ulimit nofile=65536:65536"]

# Token authentication stays on. Make the token first: ray get-auth-token --generate
file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

head_node_type: head
available_node_types:
  head: # runs the driver only
    resources: {CPU: 0}
    node_config:
      InstanceType: m6a.xlarge
      ImageId: &ami YOUR_AMI # without one, Ray takes an Ubuntu 18.04 image whose driver is too old
      BlockDeviceMappings: &disk [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 150}}]
  cpu: # pool actors; a lost one is replaced, so spot instances will do
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c7a.8xlarge
      ImageId: *ami
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk
  gpu: # Warp actors and learners
    min_workers: 0
    max_workers: 4
    resources: {}
    node_config:
      InstanceType: g6.2xlarge
      ImageId: *ami
      BlockDeviceMappings: *disk

# The image has everything. A list that is left out gets Ray's default, which runs pip.
setup_commands: []
head_setup_commands: []
head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379

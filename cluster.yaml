# An elastic cluster on AWS. From the root of this checkout:
#
#   pip install boto3
#   ray up cluster.yaml
#   ray dashboard cluster.yaml       # the tunnel; leave it open
#   smud submit study.toml --out run --address http://127.0.0.1:8265
#   ray down cluster.yaml            # machines cost money until you do this
#
# docs/clusters.md explains the settings. This file has not been launched on AWS.
cluster_name: smud

# `ray up` makes ~/.ray/auth_token on this machine, and copies it to every node.
auth_mode: token

# Each `spot` worker takes 16 vCPUs of the quota "All Standard Spot Instance Requests".
max_workers: 20
upscaling_speed: 4
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  availability_zone: us-west-2a,us-west-2b,us-west-2c
  cache_stopped_nodes: false   # Terminate idle nodes. A stopped one still pays for its disk.

auth:
  ssh_user: ubuntu

# Ray's default machine image is Ubuntu 18.04. The DOLFINx wheel needs glibc 2.34 and Python 3.12,
# which this container has.
docker:
  image: rayproject/ray:2.61.0-py312-cpu
  container_name: smud
  run_options:
    - --ulimit nofile=65536:65536
  head_run_options:
    - --volume /home/ubuntu/smud-runs:/home/ray/smud-runs   # Runs outlive the container.

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}   # So no model runs here.
    node_config:
      InstanceType: m6i.xlarge
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256, VolumeType: gp3}
  spot:
    min_workers: 0
    max_workers: 20
    resources: {}   # Ray looks up the instance type's CPUs, GPUs and memory.
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256, VolumeType: gp3}
  # A new account may run 5 spot vCPUs, and `spot` has 16. Ray starts this one for the first runs.
  small:
    min_workers: 0
    max_workers: 1
    resources: {}
    node_config:
      InstanceType: m6i.xlarge   # 4 vCPUs, of the same processor
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256, VolumeType: gp3}

file_mounts:
  ~/smud-ray: .
rsync_exclude: [.git]
rsync_filter: [.gitignore]

initialization_commands:
  - mkdir -p ~/smud-runs

# DOLFINx compiles its forms. Add what your own model needs here.
setup_commands:
  - sudo apt-get update -qq && sudo apt-get install -y -qq gcc libc6-dev

# A worker that starts weeks later installs the head's versions, and so computes the same numbers.
head_setup_commands:
  - pip install boto3 "$HOME/smud-ray[heat,netcdf]"
  - pip list --format=freeze --exclude smud-ray > ~/smud-ray/versions.txt
worker_setup_commands:
  - pip install --constraint ~/smud-ray/versions.txt "$HOME/smud-ray[heat,netcdf]"

# The Jobs API runs any code that it is sent, so it listens on the head's loopback alone.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --num-cpus=0 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379

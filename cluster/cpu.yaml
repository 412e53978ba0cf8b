# For Ray's launcher: pre-emptible CPU machines on Google Cloud.
# It has never been launched. Fill in what starts with YOUR_, and see docs/clusters.md.
cluster_name: vmp-ray-cpu
max_workers: 4
provider:
  type: gcp
  project_id: YOUR_PROJECT
  region: us-central1
  availability_zone: us-central1-a
auth:
  ssh_user: ubuntu

available_node_types:
  head:  # it holds the driver and the results, so it is not pre-emptible
    resources: {CPU: 6}  # two of its eight are left for the driver
    node_config:
      machineType: n2-standard-8
      disks:
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 100
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2204-lts
  cpu:
    min_workers: 1
    max_workers: 4
    resources: {CPU: 16}
    node_config:
      machineType: n2-standard-16
      disks:
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 100
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2204-lts
      scheduling:
        - preemptible: true
        - onHostMaintenance: TERMINATE

auth_mode: token
head_node_type: head
idle_timeout_minutes: 5

# Run `ray up` from the root of a clone, after `python -m build --wheel`.
# That machine also needs `pip install google-api-python-client google-auth-httplib2 cryptography`.
file_mounts:
  ~/vmp-ray-dist: dist
  ~/constraints.txt: constraints.txt

# Every node must have the same Python, down to its patch version. `ray up` runs these each time.
setup_commands:
  - python3 -m pip --version || (sudo apt-get update && sudo apt-get install -y python3-pip)
  - test -x ~/uv/bin/uv || python3 -m pip install --target ~/uv uv
  - test -x ~/venv/bin/pip || ~/uv/bin/uv venv --clear --seed --python "${UV_PYTHON:-3.11.9}" ~/venv
  - grep -q venv/bin ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH' >> ~/.bashrc
  - ~/venv/bin/pip install -c ~/constraints.txt "$(ls -t ~/vmp-ray-dist/*.whl | head -1)"
  # Pip skips a wheel whose version it already has.
  - ~/venv/bin/pip install --force-reinstall --no-deps "$(ls -t ~/vmp-ray-dist/*.whl | head -1)"
head_setup_commands:
  - ~/venv/bin/pip install google-api-python-client google-auth-httplib2 cryptography

# The dashboard listens on the head's loopback. `ray dashboard FILE` forwards it over SSH.
head_start_ray_commands:
  - ~/venv/bin/ray stop  # the Ray that an earlier `ray up` started on this node
  - >-
    ulimit -n 65536; ~/venv/bin/ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ~/venv/bin/ray stop
  - ulimit -n 65536; ~/venv/bin/ray start --address=$RAY_HEAD_IP:6379

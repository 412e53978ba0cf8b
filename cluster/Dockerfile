# It has never been built. From the root of a clone:
#   docker build -f cluster/Dockerfile --build-arg EXTRA=cuda -t vmp-ray .
FROM python:3.11-slim
# cuda, tpu, or nothing for CPUs
ARG EXTRA=""

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY vmp_ray vmp_ray
COPY sweeps sweeps
RUN pip install --no-cache-dir -c constraints.txt ".${EXTRA:+[$EXTRA]}"

RUN useradd --create-home --uid 1000 vmp
USER vmp
WORKDIR /home/vmp
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off
# GKE mounts NVIDIA's driver here.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=$PATH:/usr/local/nvidia/bin
CMD ["vmp-ray", "--help"]

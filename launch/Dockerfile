# From the project's root:  docker build -f launch/Dockerfile -t IMAGE .
# JAX's wheels bring the CUDA libraries, so the node needs only NVIDIA's driver.
FROM python:3.12-slim

# cuda13, cuda12 for a driver before 580, or tpu
ARG EXTRA=cuda13

WORKDIR /opt/jsleep
COPY pyproject.toml README.md LICENSE ./
COPY jsleep jsleep
RUN pip install --no-cache-dir --editable ".[${EXTRA}]" gcsfs && useradd --create-home --uid 1000 jsleep
COPY experiments experiments

USER 1000
# Some clusters mount the driver under /usr/local/nvidia.
ENV PYTHONUNBUFFERED=1 LD_LIBRARY_PATH=/usr/local/nvidia/lib64
# No shell in between, so that SIGTERM reaches jsleep and it saves.
ENTRYPOINT ["python", "-m", "jsleep.main"]

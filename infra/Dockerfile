# One image for the runner, Prefect's server, and Dask. Build from the repository's root:
#   docker build -f infra/Dockerfile -t vpp-planner:local .
FROM python:3.14-slim

COPY pyproject.toml constraints.txt README.md /source/
COPY flows /source/flows
COPY storage /source/storage
COPY tasks /source/tasks
COPY vpp_models /source/vpp_models
RUN pip install --no-cache-dir --only-binary :all: --constraint /source/constraints.txt \
        "/source[s3,tigge]" \
    && useradd --create-home --uid 1000 planner \
    && install -d -o planner /store /state /home/planner/.cache

USER planner
WORKDIR /home/planner
ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/planner/ui \
    NUMBA_CACHE_DIR=/home/planner/.cache/numba \
    VPP_STORE=/store
CMD ["vpp", "--help"]

# Prefect on PostgreSQL, the runner, and a Dask cluster. See docs/deployment.md.
name: vpp-planner

x-planner: &planner
  image: vpp-planner:local
  restart: unless-stopped
  init: true

# The settings of the local cluster. Dask's log of recent messages holds their arrays.
x-dask-environment: &dask-environment
  DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH: "10"
  DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED: "False"

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it, in letters and digits}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  prefect:
    <<: *planner
    build:
      context: ..
      dockerfile: infra/Dockerfile
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@postgres:5432/prefect
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_AUTH:?set it to user:password}
      PREFECT_SERVER_UI_API_URL: /api
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      postgres:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:4200/api/health', trust_env=False).raise_for_status()"]
      interval: 5s
      retries: 40

  # Dask has no authentication, so its ports are never published.
  scheduler:
    <<: *planner
    command: dask scheduler --host 0.0.0.0 --port 8786 --no-dashboard
    environment: *dask-environment
    depends_on: [prefect]

  worker:
    <<: *planner
    # Left to itself, Dask divides the container's memory by the host's cores.
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit ${WORKER_MEMORY:-2g} --no-dashboard
    environment:
      <<: *dask-environment
      DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE: "False"
      # glibc keeps freed memory for the next solve.
      MALLOC_TRIM_THRESHOLD_: "134217728"
      MALLOC_MMAP_THRESHOLD_: "33554432"
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        limits:
          memory: ${WORKER_MEMORY:-2g}
    depends_on: [scheduler]

  runner:
    <<: *planner
    command: vpp serve /plant/plant.toml --scheduler tcp://scheduler:8786
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: ${PREFECT_AUTH}
      VPP_STORE: ${VPP_STORE:-/store}
      VPP_STATE_DIR: /state
      VPP_CACHE_DIR: /home/planner/.cache/vpp-planner
      # The stack's own services are never behind the proxy. Python prefers the lower-case name.
      NO_PROXY: &no-proxy prefect,scheduler,localhost,127.0.0.1,${NO_PROXY:-}
      no_proxy: *no-proxy
      # A variable with no value is passed on if it is set, and is otherwise left unset.
      HTTP_PROXY:
      HTTPS_PROXY:
      ESIOS_TOKEN:
      VPP_ESIOS_TOKEN:
      VPP_TIGGE_KEY:
      CDSAPI_KEY:
      VPP_WEBHOOK_URL:
      VPP_WEBHOOK_ON:
      VPP_PAGES_URL:
      VPP_OMIE_URL:
      VPP_ESIOS_URL:
      VPP_ECMWF_URLS:
      VPP_TIGGE_URL:
      VPP_TIMEOUT_S:
      VPP_ATTEMPTS:
      VPP_BACKOFF_S:
      VPP_OMIE_PAUSE_S:
      VPP_PARALLEL_REQUESTS:
      VPP_DOWNLOAD_LIMIT_S:
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_SESSION_TOKEN:
      AWS_DEFAULT_REGION:
      AWS_ENDPOINT_URL:
    volumes:
      - ${PLANT_DIR:?set it to the folder of plant.toml}:/plant:ro
      - store:/store
      - state:/state
      - cache:/home/planner/.cache
    depends_on:
      prefect:
        condition: service_healthy
      worker:
        condition: service_started

volumes:
  cache:
  database:
  state:
  store:

"""What a run runs on: Prefect's server and UI, the Dask cluster, checkpoints and progress."""

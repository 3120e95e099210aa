"""Load a run's inputs: period, data files and plant. This package does not import Prefect."""

"""File input and output: plant and scenario files, market and weather sources, the run store."""

DEFAULT_STORE = "vpp-store"

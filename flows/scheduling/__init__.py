"""The service behind `vpp serve`: deployments, the reconciler, and the role of each run."""

"""Wind and solar samplers, fitted to an ensemble forecast."""

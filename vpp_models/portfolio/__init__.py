"""The plant: its assets, connections, state and validation."""

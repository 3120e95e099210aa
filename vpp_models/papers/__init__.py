"""Reproductions of the papers that no market extends. They use the same core."""

"""Parsers of user tables (series, quotes, state, scenarios) and the point-in-time query."""

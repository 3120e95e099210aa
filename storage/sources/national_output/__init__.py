"""Parsers of Spain's published wind and solar output, used to calibrate the national indices."""

"""Parsers for user-supplied tables in any encoding, separator, number format and date format."""

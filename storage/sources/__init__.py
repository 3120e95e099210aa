"""Market data by publisher: downloads and parsers."""

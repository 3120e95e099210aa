"""Download prices and weather ensembles through one checksummed cache."""

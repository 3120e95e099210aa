"""The release version, read by the package metadata, the command line and each manifest."""

VERSION = "0.3.0"

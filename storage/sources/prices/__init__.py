"""Price file parsers and the point-in-time price history."""

"""Risk measures of profit. Each is maximised."""

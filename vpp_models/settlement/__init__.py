"""Redispatch at the actuals, settlement into a ledger, and the baselines of a decision."""

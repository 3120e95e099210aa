"""Readers of aFRR capacity prices, activation and energy prices."""

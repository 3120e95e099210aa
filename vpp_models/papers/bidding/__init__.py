"""Day-ahead offer curves, with intraday, demand response and imbalances (Khaloie et al. 2021)."""

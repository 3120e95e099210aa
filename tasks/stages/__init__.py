"""The stages, their decision windows, the backtest loop, and each run kind's Prefect tasks."""

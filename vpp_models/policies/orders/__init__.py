"""A day's orders for the day-ahead market: making them, delivering them, and their books."""

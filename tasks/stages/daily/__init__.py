"""The daily stage: forecast, day-ahead orders, and the simulation of a delivery day."""

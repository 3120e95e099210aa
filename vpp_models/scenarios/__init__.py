"""Scenarios of prices, wind, PV and demand, and the samplers that draw them."""

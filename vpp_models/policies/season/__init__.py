"""Reservoirs over months: a risk-averse rolling horizon (Guigues and Sagastizábal 2012)."""

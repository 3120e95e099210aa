"""Prices of the intraday auctions and of aFRR, conditional on day-ahead prices."""

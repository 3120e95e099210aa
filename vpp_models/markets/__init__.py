"""Markets and their products, with the orders, trades and ledger that they share."""

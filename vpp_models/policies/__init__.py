"""Decision policies: day-ahead orders, hedge limits and seasonal reservoir targets."""

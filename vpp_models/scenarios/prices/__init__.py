"""Models of the day-ahead price, the sampler that draws from them, and their scores."""

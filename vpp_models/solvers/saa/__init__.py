"""Sample average approximation: Procedures 1 and 2 of Lima et al. (2021)."""

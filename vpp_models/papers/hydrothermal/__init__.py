"""Hydro-thermal planning by SDDP and by rolling policies."""

"""Point estimates: starts, the search, EM, the information and the bootstrap."""

"""Which model: criteria, and the number of states."""

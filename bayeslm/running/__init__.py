"""How long work runs: on several cores, with a progress bar, and from a seed."""

"""From formulas and a panel's columns to design matrices."""

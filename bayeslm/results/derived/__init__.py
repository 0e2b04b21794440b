"""Figures that are worked out from a result's parameters."""

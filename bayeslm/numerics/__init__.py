"""Compilation helpers shared by the families and the likelihood."""

"""A result in words and in printed tables."""

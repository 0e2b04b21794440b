"""Names for the types that annotations use."""

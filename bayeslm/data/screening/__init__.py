"""Signs that rows or times do not mean what they seem to."""

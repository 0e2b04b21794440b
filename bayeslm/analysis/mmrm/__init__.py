"""The mixed model for repeated measures, on plain arrays. It knows nothing of hidden states."""

"""Opening a saved result, under the rules that it was fitted by."""

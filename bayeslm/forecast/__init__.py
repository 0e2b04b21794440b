"""What a fitted model says of responses and exits that were not seen."""

"""What estimation returns, and how it is shown and stored."""

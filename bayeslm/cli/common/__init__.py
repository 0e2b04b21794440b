"""What the commands share: flags, model files and output."""

"""From a frame to a panel of subjects and occasions."""

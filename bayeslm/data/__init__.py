"""Files to frame, frame to panel, panel to design matrices."""

"""From a file to a frame. ``files`` is the way in."""

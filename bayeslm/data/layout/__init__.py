"""How a frame is laid out: long or wide, what is given once, and the order of its times."""

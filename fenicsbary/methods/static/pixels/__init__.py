"""The geometry of even pixels on a box."""

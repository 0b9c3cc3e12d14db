"""Plain transport on pixels, with time eliminated."""

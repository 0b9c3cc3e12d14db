"""What a run learns from its own iterate: its errors, a finer grid, the cells that matter, and local steps."""

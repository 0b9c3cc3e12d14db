"""What a run adapts from its own iterate: error estimates, grid refinement, the active set and local step scales."""

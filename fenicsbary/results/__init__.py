"""Fields, files, pictures and checkpoints."""

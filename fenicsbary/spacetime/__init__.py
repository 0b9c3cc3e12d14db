"""The discretisation: spaces, D and its transpose, transfer between levels."""

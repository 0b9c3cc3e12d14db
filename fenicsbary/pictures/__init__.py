"""Figures and animations of a run. They are drawn by one process, from its `Snapshots`, and touch no file."""

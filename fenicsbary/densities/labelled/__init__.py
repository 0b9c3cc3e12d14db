"""Arrays that their coordinates place: onto the pixels of a box or the vertices of a surface, and back."""

"""Mesh formats. A reader raises ValueError with the cause; `files` adds the name and the cure."""

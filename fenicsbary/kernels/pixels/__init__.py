"""The compiled loops of the static method on pixels."""

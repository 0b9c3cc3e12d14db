"""The fit of the error model, and its judgement on other seeds. `__main__.py` is the command."""

"""Forward models that are someone else's program."""

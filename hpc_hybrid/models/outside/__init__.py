"""Forward models that the user brings: a Python function, a UM-Bridge server or a program."""

"""The failures that are explained to the user in words."""


class InputError(ValueError):
    """Bad input. The message names the file, key or line, what was found and what to do."""


class RunError(RuntimeError):
    """A run cannot go on, for a cause that the message gives."""


class ModelError(RunError):
    """The forward model failed.

    `chain` is the chain whose point it was given, where one is known. `user_traceback` holds the
    frames of the user's own code, and is printed once.
    """

    def __init__(self, message: str, chain: int | None = None, user_traceback: str = "") -> None:
        super().__init__(message)
        self.chain = chain
        self.user_traceback = user_traceback

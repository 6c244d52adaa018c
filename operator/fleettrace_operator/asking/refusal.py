"""The error that ends a question or a deletion."""


class Refusal(Exception):
    """Its message is shown to whoever asked."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

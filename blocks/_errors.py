"""The errors that bitloop raises on purpose."""


class BitloopError(Exception):
    """Bad input or a missing program. The message names the cause."""


class ModelError(BitloopError, ValueError):
    """A diagram, plant, problem or argument that can't be used as given."""


class ToolError(BitloopError, RuntimeError):
    """An outside program, such as the C compiler, is missing or failed."""

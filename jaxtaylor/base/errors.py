"""The error for a file that cannot be read."""


class FormatError(ValueError):
    """A file is broken, too large, or uses something unsupported. The message names the place and cause."""

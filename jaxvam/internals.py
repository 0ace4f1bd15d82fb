"""The private parts of pandas that jaxvam uses. Each is None if a release drops it."""

AS_BYTES = "iso-8859-1"  # one character for each byte, so that text can be decoded afterwards


class StataAsBytes:
    """A base to put before pandas' `StataReader`, which takes no encoding and hides its formats."""

    reads_bytes = False  # else pandas has decoded the text itself

    def _set_encoding(self) -> None:
        self._encoding, self.reads_bytes = AS_BYTES, True

    @property
    def display_formats(self) -> list[str] | None:
        return getattr(self, "_fmtlist", None)

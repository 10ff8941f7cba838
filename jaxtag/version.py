"""The release, apart from the package's exports so that any module can import it."""

__version__ = "1.1.0"

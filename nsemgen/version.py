"""The version of nsemgen."""

__version__ = "0.1.0"

"""The version of nsemgen."""

__version__ = "0.2.0"

"""The version of nsemgen."""

__version__ = "0.3.0"

"""The version of nsemgen."""

__version__ = "0.4.0"

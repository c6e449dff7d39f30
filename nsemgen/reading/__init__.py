"""Equations as text, and model files. Each reader gives the arguments of a model."""

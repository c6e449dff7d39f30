"""`Step`, under the path from which schemes written for version 0.1.0 import it."""

from nsemgen.ir.step import Step

__all__ = ["Step"]

"""The likelihood of measured series. A model's formulas come as functions of (point, parameters, results)."""

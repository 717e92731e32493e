"""Whether a model's simulator and its Stan program describe the same data."""

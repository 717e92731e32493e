"""A Stan program and its data in, draws and diagnostics out."""

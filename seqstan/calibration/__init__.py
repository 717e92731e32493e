"""The statistics of a design, on plain arrays: stopping, thresholds, extrapolation and search."""

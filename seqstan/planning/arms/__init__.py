"""Designs of several arms, whose trials are simulated one analysis at a time."""

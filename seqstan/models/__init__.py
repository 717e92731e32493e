"""Outcome models, and the trials that are simulated from them."""

"""The driver: trials without stopping, and their posterior and predictive probabilities."""

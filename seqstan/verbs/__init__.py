"""The verbs, which carry data from layer to layer."""

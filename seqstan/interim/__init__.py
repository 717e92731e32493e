"""One analysis of a running trial: its data, its probabilities and the design's decision."""

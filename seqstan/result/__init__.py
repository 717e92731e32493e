"""What a run found, as plain values and as tables."""

FORMAT = 1

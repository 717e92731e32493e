"""What a few Stan fits say of many data sets, on plain arrays."""

"""A trial that keeps a record: its thresholds at the actual sizes, and its adjusted estimates."""

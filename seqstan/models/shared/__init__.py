"""What several outcome models, or their callers, have in common."""

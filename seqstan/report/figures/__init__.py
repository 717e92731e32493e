"""Matplotlib figures. They never pass through pyplot, so they need no display and no closing."""

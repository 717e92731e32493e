"""Showing results: terminal text, figures and HTML."""

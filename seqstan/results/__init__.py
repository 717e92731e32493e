"""What the verbs return: a design, an analysis of a running trial, and a sweep."""

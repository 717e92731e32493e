"""Readers for the files that users bring: specs, trial data and covariates."""

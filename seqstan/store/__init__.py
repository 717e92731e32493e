"""A run's folder: JSON, TOML, Parquet, netCDF and npz. No pickles, and no statistics."""

FORMAT = 3

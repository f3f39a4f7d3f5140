"""Fits on a Dask DataFrame. Importing this package imports Dask."""

"""Data that stay in the partitions of a Dask DataFrame. Nothing else imports Dask."""

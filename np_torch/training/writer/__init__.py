"""Label a data set on Lightning's predict loop, and write the result as Parquet."""

"""One experiment on several hosts. Dask carries settings and reports, and never a packet."""

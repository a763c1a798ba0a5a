"""One model on a Dask cluster. docs/architecture.md says how. Importing its modules needs Dask."""

"""The clients and load generators."""

"""INFO, metrics and health checks."""

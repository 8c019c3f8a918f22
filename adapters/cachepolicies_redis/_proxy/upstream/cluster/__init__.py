"""Shows a Redis Cluster to clients as one server."""

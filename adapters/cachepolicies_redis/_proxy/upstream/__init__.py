"""Connections to Redis, and the choice of server for each command."""

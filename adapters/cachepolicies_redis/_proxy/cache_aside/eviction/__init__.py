"""Keeps Redis under --redis-memory: `rule` says which keys may go, and `evictor` chooses among them."""

"""Real applications on Redis, directly and through the proxy. `python -m applications --help` says more."""

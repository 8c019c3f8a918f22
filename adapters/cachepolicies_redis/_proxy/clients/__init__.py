"""Clients' connections. `state` names their states, and `client` follows a command through."""

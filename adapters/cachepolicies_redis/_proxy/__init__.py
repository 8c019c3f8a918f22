"""The caching proxy. `assembly` builds its parts, and docs/architecture.md walks a command through them.

Each of these imports only those before it: settings and runtime, protocol, upstream, cache, clients,
writeback, monitoring, assembly, server.
"""

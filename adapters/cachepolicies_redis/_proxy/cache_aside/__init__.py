"""Keys that the application fills after a miss: what a miss costs it, and who waits for whom.

`core` holds the reasoning and does no I/O. The modules here connect it to the proxy's clients.
"""

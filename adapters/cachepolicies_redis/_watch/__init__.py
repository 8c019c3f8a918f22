"""`cachepolicies watch`: feeds the cache-aside core from MONITOR, beside Redis and not in its clients' path.

`lines`, `inference` and `findings` do no I/O, so `compare` uses them on a saved file too.
"""

"""The reasoning about cache-aside traffic, with no I/O and no clock of its own.

Events go into a `Meter`: at this time, this connection read, missed, stored or deleted this key. Costs,
families, waits and a ranking of the keys come out. The proxy feeds it from replies, and a capture of an
application can feed it just as well. It never sees a value.
"""

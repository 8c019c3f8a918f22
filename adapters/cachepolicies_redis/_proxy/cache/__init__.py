"""The near cache: what it keeps, how a read is served or fetched, and how it stays true."""

"""From a client's bytes to an op and back: sockets, access, the format, retries."""

"""From a client's bytes to an op's arguments and back: sockets, access and the format."""

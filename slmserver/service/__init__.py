"""The daemon: configuration, protocol, sockets and the frame pipeline."""

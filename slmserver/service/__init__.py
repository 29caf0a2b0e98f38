"""The daemon. `daemon.py` puts its parts together."""

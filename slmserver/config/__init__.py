"""The config file, and the optics, solver and driver that it describes."""

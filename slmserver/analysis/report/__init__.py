"""Results as a folder that a person and a script can both read."""

"""Panels that the computer takes for a monitor."""

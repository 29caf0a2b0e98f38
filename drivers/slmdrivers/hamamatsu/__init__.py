"""Hamamatsu X15213 heads over USB."""

"""Santec SLM-200, 210 and 300 over USB."""

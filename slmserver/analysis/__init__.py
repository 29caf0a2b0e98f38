"""Judging masks and moves after the fact."""

"""Meadowlark panels on a PCIe board, through the Blink SDK."""

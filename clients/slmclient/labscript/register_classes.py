"""BLACS runs this file to find the device's tab."""

from labscript_utils.device_registry import register_classes

register_classes("SlmServer", BLACS_tab="slmclient.labscript.blacs_tabs.SlmServerTab")

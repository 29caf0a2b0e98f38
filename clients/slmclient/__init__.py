"""The Python client of slmserver. Importing it does not import NumPy."""

from slmclient.client import DEFAULT_ENDPOINT, Client
from slmclient.errors import FileWarning, NoReplyError, RequestError, SlmError, TrapFileError
from slmclient.replies import Correction, Move, Record, Status, Traps, Update

__all__ = [
    "DEFAULT_ENDPOINT",
    "Client",
    "Correction",
    "FileWarning",
    "Move",
    "NoReplyError",
    "Record",
    "RequestError",
    "SlmError",
    "Status",
    "TrapFileError",
    "Traps",
    "Update",
]

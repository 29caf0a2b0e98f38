"""Settings of the whole process, so that a thread runs soon after it is due."""

import ctypes
import gc
import sys

# How long a thread may keep the interpreter from another. Python's 5 ms is five frames.
_SWITCH_S = 2e-4
_WINDOWS_TICK_MS = 1  # its waits are in whole milliseconds: with less, a waiting thread spins

_THIS_PROCESS, _POWER_THROTTLING = ctypes.c_void_p(-1), 4
_EXECUTION_SPEED, _IGNORE_TIMER_RESOLUTION = 1, 4


def keep_threads_prompt() -> None:
    """Shorten the process's pauses and timer ticks. Call it once everything is imported."""
    gc.freeze()  # a full collection over all that Numba and SciPy import would hold up a frame
    if sys.platform == "win32":
        sys.setswitchinterval(_WINDOWS_TICK_MS / 1e3)
        ctypes.windll.winmm.timeBeginPeriod(_WINDOWS_TICK_MS)  # or a wait lasts up to 15.6 ms
        # Windows 11 slows a process whose window is hidden, and its timer. Windows 10 refuses
        # the second call, and the first then stands.
        for controls in (_EXECUTION_SPEED, _EXECUTION_SPEED | _IGNORE_TIMER_RESOLUTION):
            state = (ctypes.c_uint32 * 3)(1, controls, 0)  # the version, these controls, all off
            ctypes.windll.kernel32.SetProcessInformation(
                _THIS_PROCESS, _POWER_THROTTLING, state, ctypes.sizeof(state)
            )
    else:
        sys.setswitchinterval(_SWITCH_S)

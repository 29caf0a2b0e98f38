/* The USB half of SLMFunc.dll. It starts in DVI mode, as the controller does. */
#include "fake.h"

typedef uint32_t DWORD;
typedef uint16_t USHORT;

int opened, video_mode = 1, trigger_on, table_nm = 1064, table_is_stuck;
int table_phase = 201, phase_reached = 201; /* in hundredths of pi */
int drive_bits = 4, option_bits;

#define OPEN(...) ENTER(__VA_ARGS__); if (!opened || n != 1) return -200

int SLM_Ctrl_Open(DWORD n) {
    ENTER("%u", n);
    if (n != 1 || opened) return -10002;
    opened = 1;
    return 0;
}

int SLM_Ctrl_Close(DWORD n) { OPEN("%u", n); opened = 0; return 0; }
int SLM_Ctrl_ReadSU(DWORD n) { OPEN("%u", n); return 0; }
int SLM_Ctrl_ReadVI(DWORD n, DWORD *mode) { OPEN("%u", n); *mode = video_mode; return 0; }
int SLM_Ctrl_WriteVI(DWORD n, DWORD mode) { OPEN("%u %u", n, mode); video_mode = mode; return 0; }
int SLM_Ctrl_ReadTI(DWORD n, DWORD *on) { OPEN("%u", n); *on = trigger_on; return 0; }
int SLM_Ctrl_WriteTI(DWORD n, DWORD on) { OPEN("%u %u", n, on); trigger_on = on; return 0; }
int SLM_Ctrl_WriteAW(DWORD n) { OPEN("%u", n); return 0; }

int SLM_Ctrl_ReadEDO(DWORD n, DWORD *drive, DWORD *option) {
    OPEN("%u", n);
    *drive = drive_bits, *option = option_bits;
    return 0;
}

int SLM_Ctrl_ReadWL(DWORD n, DWORD *nm, DWORD *phase) {
    OPEN("%u", n);
    *nm = table_nm, *phase = table_phase;
    return 0;
}

int SLM_Ctrl_WriteWL(DWORD n, DWORD nm, DWORD phase) {
    OPEN("%u %u %u", n, nm, phase);
    if (!table_is_stuck) table_nm = nm, table_phase = phase_reached;
    return 0;
}

int SLM_Ctrl_ReadDS(DWORD n, DWORD *slot) {
    OPEN("%u", n);
    if (showing < 0) return 1;
    *slot = showing;
    return 0;
}

int SLM_Ctrl_WriteMI(DWORD n, DWORD slot, USHORT width, USHORT height, DWORD flags, USHORT *data) {
    OPEN("%u %u %u %u %u", n, slot, width, height, flags);
    if (slot < 1 || slot > 128 || width != 1920 || height != 1200) return 3;
    if (video_mode || (int)slot == showing) return 1;
    store(slot, data, 2 * width * height);
    return 0;
}

int SLM_Ctrl_WriteDS(DWORD n, DWORD slot) {
    bool fails = enter(__func__, "%u %u", n, slot);
    if (!opened || video_mode || !memory[slot]) return 1;
    if (!fails || fails_after_acting) showing = slot;
    return fails ? failure_code : 0;
}

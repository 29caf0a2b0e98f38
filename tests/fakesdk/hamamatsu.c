/* hpkSLMdaLV.dll. With EARLY, the release that misspells a function and has no modes. */
#include "fake.h"

int heads = 1, mode = 1, opened;
int counts_only_the_room; /* the manual does not say what too short a list does */

/* Ids are not indices. */
static bool known(uint8_t id) { return opened && id >= 5 && id < 5 + opened; }

int32_t Open_Dev(uint8_t ids[], int32_t room) {
    ENTER("%d", room);
    if (opened) return 0;
    for (; opened < heads && opened < room; opened++) ids[opened] = 5 + opened;
    return counts_only_the_room ? opened : heads;
}

int32_t Close_Dev(uint8_t ids[], int32_t count) {
    ENTER("%d %d", ids[0], count);
    opened = 0;
    return 1;
}

int32_t Check_HeadSerial(uint8_t id, char serial[], int32_t room) {
    ENTER("%d %d", id, room);
    snprintf(serial, room, "LSH000000%d", id);
    return known(id);
}

int32_t Check_Temp(uint8_t id, double *head, double *controller) {
    ENTER("%d", id);
    *head = *controller = 30;
    return known(id);
}

int32_t Write_FMemArray(uint8_t id, uint8_t image[], int32_t size, uint32_t x, uint32_t y,
                        uint32_t slot) {
    ENTER("%d %d %u %u %u", id, size, x, y, slot);
    if (!known(id) || size != 1272 * 1024 || x != 1272 || y != 1024 || slot > 818) return 0;
    store(slot, image, size);
    return 1;
}

#ifdef EARLY
#define Change_DispSlot Chenge_DispSlot
#else
int32_t Mode_Check(uint8_t id, uint32_t *found) {
    ENTER("%d", id);
    *found = mode;
    return known(id);
}
#endif

int32_t Change_DispSlot(uint8_t id, uint32_t slot) {
    bool fails = enter(__func__, "%d %u", id, slot);
    if (!known(id) || !memory[slot]) return 0;
    if (!fails || fails_after_acting) showing = slot;
    return fails ? failure_code : 1;
}

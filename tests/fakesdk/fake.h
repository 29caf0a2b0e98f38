/* What the stand-in libraries share: a record of calls, faults on demand, and a frame memory. */
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SLOTS 1024

char record[1 << 18];
char failing[64], hanging[64];
int failure_code, failures_left;
int fails_after_acting; /* the device did it, and the answer was lost */
volatile int hung, released;

void *memory[SLOTS];
int showing = -1;
int overwrites; /* uploads into the slot that was showing */

/* Records "Name arguments", hangs if told to, and says whether this call is to fail. */
static bool enter(const char *name, const char *format, ...) {
    char arguments[1024];
    va_list values;
    va_start(values, format);
    vsnprintf(arguments, sizeof arguments, format, values);
    va_end(values);
    size_t used = strlen(record);
    snprintf(record + used, sizeof record - used, "%s %s\n", name, arguments);
    if (!strcmp(name, hanging))
        for (hung = 1; !released;) usleep(200);
    if (strcmp(name, failing) || failures_left == 0) return false;
    failures_left--;
    return true;
}

#define ENTER(...) if (enter(__func__, __VA_ARGS__)) return failure_code

static void store(int slot, const void *image, size_t bytes) {
    overwrites += slot == showing;
    memory[slot] = realloc(memory[slot], bytes);
    memcpy(memory[slot], image, bytes);
}

void *shown(void) { return showing < 0 ? NULL : memory[showing]; }

void forget(void) {
    for (int slot = 0; slot < SLOTS; slot++) {
        free(memory[slot]);
        memory[slot] = NULL;
    }
    showing = -1;
}

/* Blink_C_wrapper.dll of generation A to E, as GENERATION says.
 *
 * It takes the unkind reading of the manual: Write_image's two buffers are frames 0 and 1 of the
 * memory, and a mask that waits for a trigger keeps waiting through timeouts and later writes.
 */
#include "fake.h"

#ifndef SIZE
#define SIZE int
#endif

int boards = 1, width = 1024, height = 1024, depth = 8, constructed = 1, created;
static volatile int waiting = -1;
static int buffer, last_write_waits;

void edge(void) {
    if (waiting >= 0) showing = waiting;
    waiting = -1;
}

static void create(unsigned *found, int *ok) {
    *found = created++ ? 0 : boards;
    *ok = constructed;
}

static int transfer(unsigned char *image, int wait) {
    if (!created) return 0;
    buffer = !buffer;
    last_write_waits = wait;
    store(buffer, image, width * height);
    if (wait) waiting = buffer; else showing = buffer;
    return 1;
}

void Delete_SDK(void) { enter(__func__, ""); created = 0; }
const char *Get_last_error_message(void) { return "Blink SDK: as the test asked"; }
SIZE Get_image_width(int board) { ENTER("%d", board); return width; }
SIZE Get_image_height(int board) { ENTER("%d", board); return height; }
int Load_LUT_file(int board, char *path) { ENTER("%d %s", board, path); return !access(path, R_OK); }

int ImageWriteComplete(int board, unsigned timeout_ms) {
    ENTER("%d %u", board, timeout_ms);
    for (unsigned ms = 0; last_write_waits && waiting >= 0; ms++) {
        if (ms == timeout_ms) return 0;
        usleep(1000);
    }
    return 1;
}

#if GENERATION != 'A'
int Get_image_depth(int board) { ENTER("%d", board); return depth; }
#endif

#if GENERATION <= 'B'
void Create_SDK(unsigned bits, unsigned *found, int *ok, int nematic, int ram, int gpu,
                int transients, char *regional) {
    enter(__func__, "%u %d %d %d %d %d", bits, nematic, ram, gpu, transients, regional != NULL);
    create(found, ok);
}
void SLM_power(int on) { enter(__func__, "%d", on); }
void Set_true_frames(int frames) { enter(__func__, "%d", frames); }
#else
void Create_SDK(unsigned *found, int *ok) { enter(__func__, ""); create(found, ok); }
#endif

#if GENERATION == 'A'
int Write_image(int board, unsigned char *image, unsigned size, int wait, int pulse, unsigned ms) {
    ENTER("%d size=%u wait=%d pulse=%d %u", board, size, wait, pulse, ms);
    return transfer(image, wait);
}
#elif GENERATION == 'B' || GENERATION == 'E'
int Write_image(int board, unsigned char *image, unsigned size, int wait, int flip, int pulse,
                int refresh, unsigned ms) {
    ENTER("%d size=%u wait=%d flip=%d pulse=%d refresh=%d %u", board, size, wait, flip, pulse,
          refresh, ms);
    return transfer(image, wait);
}
#elif GENERATION == 'C'
int Write_image(int board, unsigned char *image, int wait, int flip, int pulse, unsigned ms) {
    ENTER("%d wait=%d flip=%d pulse=%d %u", board, wait, flip, pulse, ms);
    return transfer(image, wait);
}
#else
static int wait = 1, flip = 1, pulse = 1; /* as another program might leave them */

int SetWaitForTrigger(int board, bool on) { ENTER("%d %d", board, on); wait = on; return 1; }
int SetFlipImmediate(int board, bool on) { ENTER("%d %d", board, on); flip = on; return 1; }
int SetOutputPulse(int board, bool on) { ENTER("%d %d", board, on); pulse = on; return 1; }

int Write_image(int board, unsigned char *image, unsigned ms) {
    ENTER("%d wait=%d flip=%d pulse=%d %u", board, wait, flip, pulse, ms);
    return transfer(image, wait);
}

int PreLoad_Image(int board, unsigned char *image, int frame, unsigned ms) {
    ENTER("%d %d %u", board, frame, ms);
    if (!created || frame < 0 || frame >= 752) return 0;
    store(frame, image, width * height);
    return 1;
}

int Select_image(int board, int frame, unsigned ms) {
    bool fails = enter(__func__, "%d %d %u", board, frame, ms);
    if (!created || wait || !memory[frame]) return 0;
    if (!fails || fails_after_acting) showing = frame;
    return fails ? failure_code : 1;
}
#endif

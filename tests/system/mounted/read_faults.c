/* Preloaded into the daemon. While the file named by READ_FAULT exists, every pread gives EIO. While
   the one named by READ_STALL exists, the preads of live commands wait, and add a byte to it. While
   the one named by READ_SLOW exists, they take two seconds for each megabyte. A pread of the
   byte at offset READ_BAD_BYTE gives EIO in any file that is open only for reading. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static int serves_a_command(void) {
    char name[16];
    return prctl(PR_GET_NAME, name) == 0 && strcmp(name, "command") == 0;
}

static void stall(const char *path) {
    int fd;
    if (!path || !serves_a_command()) return;
    while ((fd = open(path, O_WRONLY | O_APPEND)) >= 0) {
        if (write(fd, ".", 1) != 1) abort();
        close(fd);
        usleep(10000);
    }
}

ssize_t pread64(int fd, void *buf, size_t count, off64_t offset) {
    const char *slow = getenv("READ_SLOW"), *bad = getenv("READ_BAD_BYTE");
    int covers_bad = bad && offset <= atoll(bad) && atoll(bad) < offset + (off64_t)count &&
                     (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY;
    stall(getenv("READ_STALL"));
    if (slow && serves_a_command() && access(slow, F_OK) == 0) usleep(2 * count);
    if (covers_bad || access(getenv("READ_FAULT"), F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, fd, buf, count, offset);
}

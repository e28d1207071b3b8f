/* Preloaded into the daemon. While the file named by READ_FAULT exists, every pread gives EIO. While
   the one named by READ_STALL exists, the preads of live commands wait, and add a byte to it. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static void stall(const char *path) {
    char name[16];
    int fd;
    if (!path || prctl(PR_GET_NAME, name) != 0 || strcmp(name, "command") != 0) return;
    while ((fd = open(path, O_WRONLY | O_APPEND)) >= 0) {
        if (write(fd, ".", 1) != 1) abort();
        close(fd);
        usleep(10000);
    }
}

ssize_t pread64(int fd, void *buf, size_t count, off64_t offset) {
    stall(getenv("READ_STALL"));
    if (access(getenv("READ_FAULT"), F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, fd, buf, count, offset);
}

/* Preloaded into the daemon: while the file named by READ_FAULT exists, every pread gives EIO. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t pread64(int fd, void *buf, size_t count, off64_t offset) {
    if (access(getenv("READ_FAULT"), F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, fd, buf, count, offset);
}

// Ways to read the file `input`, or to start a command, that make it hard to observe.
// Usage: traps WAY [ARGUMENT...]
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/io_uring.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

static int print(int descriptor) {
    char buffer[256];
    ssize_t length = read(descriptor, buffer, sizeof buffer);
    return length < 0 || write(1, buffer, length) != length;
}

static int print_input(void) { return print(open("input", O_RDONLY)); }

static void *in_thread(void *unused) { exit(print_input()); }

static int status_of(pid_t child) {
    int status;
    return waitpid(child, &status, 0) == child && WIFEXITED(status) ? WEXITSTATUS(status) : 9;
}

// Opens it through a ring. Returns -2 if there is none to be had.
static int open_by_ring(void) {
    struct io_uring_params params = {0};
    int ring = syscall(SYS_io_uring_setup, 1, &params);
    if (ring < 0) return -2;
    int access = PROT_READ | PROT_WRITE;
    char *queues = mmap(0, 4096, access, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *entry = mmap(0, sizeof *entry, access, MAP_SHARED, ring, IORING_OFF_SQES);
    *entry = (struct io_uring_sqe){.opcode = IORING_OP_OPENAT, .fd = AT_FDCWD, .addr = (size_t)"input"};
    __atomic_store_n((unsigned *)(queues + params.sq_off.tail), 1, __ATOMIC_RELEASE);
    syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, 0, 0);
    return ((struct io_uring_cqe *)(queues + params.cq_off.cqes))->res;
}

// Gives one system call this action, here and in all descendants.
static int filter(int call, int action, int flags) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, action),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    int result = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &(struct sock_fprog){4, code});
    if (result < 0) exit(8);
    return result;
}

// Lets every call that the listener is handed go on.
static void *wave_through(void *listener) {
    for (;;) {
        struct seccomp_notif request = {0};
        if (ioctl((size_t)listener, SECCOMP_IOCTL_NOTIF_RECV, &request)) continue;
        struct seccomp_notif_resp response = {.id = request.id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
        ioctl((size_t)listener, SECCOMP_IOCTL_NOTIF_SEND, &response);
    }
}

static int ask_at(struct sockaddr_un *address) {
    int client = socket(AF_UNIX, SOCK_STREAM, 0);
    return connect(client, (void *)address, sizeof *address) ? 7 : print(client);
}

int main(int count, char **arguments) {
    const char *way = arguments[1];
    pthread_t thread;
    struct sockaddr_un address = {AF_UNIX};
    if (count > 2) strncpy(address.sun_path, arguments[2], sizeof address.sun_path - 1);

    if (!strcmp(way, "thread")) {
        pthread_create(&thread, 0, in_thread, 0);
        pthread_exit(0);
    } else if (!strcmp(way, "deep")) {
        for (int depth = 0; depth < 50; depth++) {
            pid_t child = fork();
            if (child) return status_of(child);
        }
    } else if (!strcmp(way, "descriptor")) {
        int folder = open(".", O_PATH);
        return chdir("/") || print(openat(folder, "input", O_RDONLY));
    } else if (!strcmp(way, "null-statx")) {
        syscall(SYS_statx, 0, 0, 0, 0, 0);
    } else if (!strcmp(way, "prefers-ring") || !strcmp(way, "needs-ring")) {
        int descriptor = open_by_ring();
        if (descriptor != -2) return print(descriptor);
        if (!strcmp(way, "needs-ring")) return 3;
    } else if (!strcmp(way, "not-dumpable")) {
        prctl(PR_SET_DUMPABLE, 0);
#ifdef __x86_64__
    } else if (!strcmp(way, "32-bit")) {
        char *path = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
        int descriptor;
        strcpy(path, "input");
        __asm__ volatile("int $0x80" : "=a"(descriptor) : "a"(5), "b"(path), "c"(0) : "memory");
        return print(descriptor);
#endif
    } else if (!strcmp(way, "debugger")) {
        pid_t child = fork();
        if (child) return status_of(child);
        if (ptrace(PTRACE_TRACEME, 0, 0, 0)) return 4;
    } else if (!strcmp(way, "untraced-child")) {
        pid_t child = syscall(SYS_clone, CLONE_UNTRACED | SIGCHLD, 0, 0, 0, 0);
        if (child) return status_of(child);
    } else if (!strcmp(way, "client")) {
        return ask_at(&address);
    } else if (!strcmp(way, "own-server")) {
        int server = socket(AF_UNIX, SOCK_STREAM, 0);
        if (bind(server, (void *)&address, sizeof address) || listen(server, 1)) return 6;
        if (fork()) return ask_at(&address) | unlink(address.sun_path);
        dup2(accept(server, 0, 0), 1);
    } else if (!strcmp(way, "forbid-ptrace")) {
        filter(SYS_ptrace, SECCOMP_RET_ERRNO | EPERM, 0);
        return execvp(arguments[2], arguments + 2);
    } else if (!strcmp(way, "intercept")) {
        size_t listener = filter(SYS_openat, SECCOMP_RET_USER_NOTIF, SECCOMP_FILTER_FLAG_NEW_LISTENER);
        pid_t child = fork();
        if (!child) return execvp(arguments[2], arguments + 2);
        pthread_create(&thread, 0, wave_through, (void *)listener);
        return status_of(child);
    } else {
        return 2;
    }
    return print_input();
}

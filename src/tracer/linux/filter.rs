//! The seccomp filter, a classic BPF program: stop at the calls of the table, and allow all others.

use libc::{
    BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, SECCOMP_RET_ALLOW,
    SECCOMP_RET_ERRNO, SECCOMP_RET_TRACE, sock_filter,
};

use super::calls::{self, Call};

/// `AUDIT_ARCH_X86_64` or `AUDIT_ARCH_AARCH64`.
pub const ARCHITECTURE: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };

/// The calls of the x32 interface have this bit set, and the same architecture as x86-64's.
const X32_BIT: u32 = 0x4000_0000;

// Offsets in `seccomp_data`.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const FIRST_ARGUMENT: u32 = 16;

/// A call of another architecture stops too, so that the tracer learns of it.
pub fn program() -> Vec<sock_filter> {
    let mut program = vec![
        load(ARCH),
        skip_if(BPF_JEQ, ARCHITECTURE, 1),
        answer(SECCOMP_RET_TRACE),
        load(NUMBER),
        skip_unless(BPF_JGE, X32_BIT, 1),
        answer(SECCOMP_RET_TRACE),
    ];
    for (number, call) in calls::all() {
        let steps = match call {
            Call::UntracedClone => vec![
                load(FIRST_ARGUMENT),
                skip_unless(BPF_JSET, libc::CLONE_UNTRACED as u32, 1),
                answer(SECCOMP_RET_TRACE),
                answer(SECCOMP_RET_ALLOW),
            ],
            // Only on x86-64 can the tracer refuse it itself, and so know that it has.
            Call::IoUringSetup if !cfg!(target_arch = "x86_64") => {
                vec![answer(SECCOMP_RET_ERRNO | libc::ENOSYS as u32)]
            }
            _ => vec![answer(SECCOMP_RET_TRACE)],
        };
        program.push(skip_unless(BPF_JEQ, number as u32, steps.len() as u8));
        program.extend(steps);
    }
    program.push(answer(SECCOMP_RET_ALLOW));
    program
}

fn load(offset: u32) -> sock_filter {
    sock_filter { code: (BPF_LD | BPF_W | BPF_ABS) as u16, jt: 0, jf: 0, k: offset }
}

fn answer(action: u32) -> sock_filter {
    sock_filter { code: (BPF_RET | BPF_K) as u16, jt: 0, jf: 0, k: action }
}

fn skip_if(test: u32, value: u32, steps: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt: steps, jf: 0, k: value }
}

fn skip_unless(test: u32, value: u32, steps: u8) -> sock_filter {
    sock_filter { jt: 0, jf: steps, ..skip_if(test, value, 0) }
}

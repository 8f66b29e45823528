//! What this process does with a signal, where `signal_hook` cannot say or change it.
#![allow(unsafe_code)]

pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// As if no handler were installed. For a signal that stops the process, it returns when that goes on.
pub fn raise_with_default_action(signal: i32) {
    // SAFETY: all zeroes is the default action, and the former action is put back as it was.
    unsafe {
        let (default, mut former): (libc::sigaction, _) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigaction(signal, &default, &mut former);
        libc::raise(signal);
        libc::sigaction(signal, &former, std::ptr::null_mut());
    }
}

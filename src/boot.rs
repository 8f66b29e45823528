//! Tells this boot of the machine from every other.

use rustix::time::{ClockId, clock_gettime};

/// The clock that starts at the boot, and goes on while the machine sleeps.
#[cfg(target_os = "linux")]
const SINCE_BOOT: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const SINCE_BOOT: ClockId = ClockId::Monotonic;

/// The kernel's id of this boot, which no other machine has either. Only Linux has one.
pub fn unique_id() -> Option<String> {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok().filter(|id| !id.is_empty())
}

/// Differs after a restart. Without a unique id it is the second of the boot, and then it also differs
/// after the clock has been set.
pub fn id() -> String {
    unique_id().unwrap_or_else(|| {
        let boot_time = clock_gettime(ClockId::Realtime) - clock_gettime(SINCE_BOOT);
        boot_time.tv_sec.to_string()
    })
}

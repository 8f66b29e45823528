//! A workspace on a file system of its own, which can fill up or lose its power. It takes root.

use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use super::{Live, Project, Ran, eventually};

/// A project whose workspace is a file system of its own.
pub struct Mounted(pub Project);

impl Mounted {
    pub fn outside(&self, script: &str) {
        let status = Command::new("sh")
            .args(["-ec", script])
            .current_dir(self.0.home.path())
            .status()
            .unwrap();
        assert!(status.success(), "{script}");
    }

    pub fn tmpfs(options: &str) -> Self {
        let own = Self(Project::empty());
        own.outside(&format!("mount -t tmpfs -o {options} tmpfs 'work space'"));
        own
    }

    pub fn ext4() -> Self {
        let own = Self(Project::empty());
        own.outside("truncate -s 64M image; mkfs.ext4 -q -b 4096 -N 8192 image");
        own.mount_image();
        own
    }

    /// The default options would hide a missing sync before a rename.
    fn mount_image(&self) {
        self.outside("mount -o loop,noauto_da_alloc,commit=300 image 'work space'");
    }

    /// Returns once the machine is "up" again.
    #[allow(unsafe_code)]
    pub fn cut_power(&self, live: Live) -> Ran {
        const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004587D_u32 as libc::Ioctl;
        const NO_LOG_FLUSH: u32 = 2;
        let root = std::fs::File::open(&self.0.root).unwrap();
        // This stops whichever file system it reaches, so it must be this test's own image.
        let device = root.metadata().unwrap().dev();
        assert_ne!(device, std::fs::metadata("/").unwrap().dev());
        let backing = format!(
            "/sys/dev/block/{}:{}/loop/backing_file",
            libc::major(device),
            libc::minor(device)
        );
        let image = self.0.home.path().join("image").canonicalize().unwrap();
        assert_eq!(std::fs::read_to_string(backing).unwrap().trim_end(), image.to_str().unwrap());
        // SAFETY: the descriptor is open, and the request reads one `u32` through the pointer.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &NO_LOG_FLUSH) }, 0);
        drop(root);
        let ran = live.kill();
        eventually("the tasks' end", || self.unmount());
        // Another test's mount namespace can keep the stopped file system alive, and `mount` would
        // join that one.
        eventually("the image's release", || {
            let devices = Command::new("losetup").arg("--associated").arg(&image).output().unwrap();
            devices.status.success() && devices.stdout.is_empty()
        });
        self.mount_image();
        ran
    }

    fn unmount(&self) -> bool {
        Command::new("umount").arg(&self.0.root).output().unwrap().status.success()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if !self.unmount() {
            let _ = Command::new("umount").arg("--lazy").arg(&self.0.root).status();
        }
    }
}

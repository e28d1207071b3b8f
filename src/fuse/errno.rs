//! The one place at which an error becomes an errno.

use crate::error::Error;

impl Error {
    /// The errno that a program using the mount sees.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Io(error) => match error.raw_os_error() {
                // After ENOSYS the kernel would never send that kind of request again, for any file.
                Some(libc::ENOSYS) => libc::EOPNOTSUPP,
                Some(errno) => errno,
                None if self.is_disk_full() => libc::ENOSPC,
                None => libc::EIO,
            },
            Self::Damaged(_)
            | Self::Newer(_)
            | Self::SyncFailed
            | Self::Unsaved(_)
            | Self::Internal(_) => libc::EIO,
            Self::TooLarge => libc::EFBIG,
            Self::Invalid(_) | Self::OtherVersion => libc::EINVAL,
            Self::Unsafe(_) => libc::EOPNOTSUPP,
            Self::NoSpace(_) => libc::ENOSPC,
            Self::Busy(_) => libc::EBUSY,
            Self::Denied(_) => libc::EACCES,
            Self::Stale => libc::ESTALE,
            Self::Frozen | Self::Backlog => libc::EAGAIN,
            Self::Cancelled => libc::ECANCELED,
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_call_that_the_store_lacks_stays_on_for_the_rest_of_the_mount() {
        assert_eq!(Error::from(Errno::NOSYS).errno(), libc::EOPNOTSUPP);
    }
}

//! What a file may hold after a crash.

use std::rc::Rc;
use std::sync::Arc;

use pleatfs::{Algorithm, BackingFile, Cache, Error};

use crate::engine::disk::{Attributes, Disk, PAGE};
use crate::engine::support::{damage_in, open, open_as_mount, read_all};

pub type Content = Rc<Vec<u8>>;

#[derive(Clone)]
pub struct Allowed {
    /// The content when it was last made safe, and after each change since.
    pub versions: Vec<Content>,
    /// Not synced since it was created or emptied, so it may be short or reported as damaged.
    pub fragile: bool,
    /// The attributes that it must keep, since no program has changed it after they were synced.
    pub attributes: Option<Attributes>,
}

impl Allowed {
    pub fn only(content: Content) -> Self {
        Self { versions: vec![content], fragile: false, attributes: None }
    }

    /// Panics unless each page of `content` is that page of some version.
    pub fn admit(&self, content: &[u8]) {
        let sizes = || self.versions.iter().map(|version| version.len());
        let (least, most) = (sizes().min().unwrap(), sizes().max().unwrap());
        assert!(
            (least..=most).contains(&content.len()),
            "size {}, not {least} to {most}",
            content.len()
        );
        self.admit_pages(content);
    }

    fn admit_pages(&self, content: &[u8]) {
        for (number, page) in content.chunks(PAGE).enumerate() {
            let is_in = |version: &Content| {
                let old = version.chunks(PAGE).nth(number).unwrap_or_default();
                let shared = page.len().min(old.len());
                page[..shared] == old[..shared]
                    && page[shared..].iter().chain(&old[shared..]).all(|&byte| byte == 0)
            };
            assert!(self.versions.iter().any(is_in), "page {number} holds what it never held");
        }
    }

    /// A mount shows the `content` that the library finds, or less of a file that may be torn.
    fn inspect_as_mount(&self, disk: &Arc<Disk>, content: Option<&[u8]>) {
        let opened = open_as_mount(disk, &Cache::default());
        let Some(file) = opened.inspect_err(|error| assert!(self.fragile, "{error}")).ok() else {
            return;
        };
        if content.is_none_or(|content| content.len() as u64 != file.size()) {
            assert!(self.fragile, "a synced file is shown short");
            let has_checksums =
                file.settings().is_some_and(|it| it.algorithm() != Algorithm::Uncompressed);
            if let (true, Ok(short)) = (has_checksums, read_all(&file)) {
                self.admit_pages(&short);
            }
        } else if let Some(size) = BackingFile::size_in_mark(&**disk).filter(|_| !self.fragile) {
            assert_eq!(size, file.size(), "stat gives another size");
        }
    }

    /// Panics unless the file on `disk` has its attributes back, and none of ours that was saved.
    pub fn admit_attributes(&self, disk: &Disk) {
        let Some(wanted) = &self.attributes else { return };
        let found = disk.attributes();
        assert_eq!(
            (found.mode, found.modified, &found.xattrs),
            (wanted.mode, wanted.modified, &wanted.xattrs)
        );
    }

    /// Opens, reads and checks the file on `disk`. Returns its content, unless it is excused.
    pub fn inspect(&self, disk: &Arc<Disk>) -> Option<Content> {
        let before = disk.now();
        let read = open(disk).and_then(|file| Ok((read_all(&file)?, file.settings())));
        let damage = damage_in(disk);
        self.inspect_as_mount(disk, read.as_ref().ok().map(|(content, _)| &content[..]));
        assert_eq!(disk.now(), before, "opening, reading or checking wrote something");
        let (content, settings) = match read {
            Err(Error::Damaged(_)) if self.fragile => {
                assert_ne!(damage, [], "check misses the damage");
                return None;
            }
            other => other.unwrap(),
        };
        // Layout 0 has no checksums, and a lost header is known as such only by the mark.
        let unverifiable = match settings {
            Some(settings) => settings.algorithm() == Algorithm::Uncompressed,
            None => disk.image().mark.is_none(),
        };
        if self.fragile && unverifiable {
            return None;
        }
        self.admit(&content);
        if self.fragile && !damage.is_empty() {
            return None;
        }
        assert_eq!(damage, []);
        Some(Rc::new(content))
    }
}

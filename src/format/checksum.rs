//! CRC32C, tied to a file and to a place in it.

/// A random number chosen when a file is made or rewritten. It seeds the file's checksums, so that
/// bytes of another backing file, or of an earlier life of this one, do not verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Salt(pub u32);

impl Salt {
    pub fn random() -> Self {
        Self(fastrand::u32(..))
    }

    /// The checksum of `bytes` as they stand at `place`.
    pub fn sum(self, place: u64, bytes: &[u8]) -> Checksum {
        Checksum(self.0).and(&place.to_le_bytes()).and(bytes)
    }

    /// The one salt under which `bytes` at `place` have this `sum`: a CRC can be run backwards.
    pub fn solve(place: u64, bytes: &[u8], sum: u32) -> Self {
        const POLYNOMIAL: u32 = 0x82F6_3B78;
        let back = |state: u32, _| match state >> 31 {
            1 => (state ^ POLYNOMIAL) << 1 | 1,
            _ => state << 1,
        };
        let all = place.to_le_bytes().into_iter().chain(bytes.iter().copied());
        Self(!all.rev().fold(!sum, |state, byte| (0..8).fold(state, back) ^ u32::from(byte)))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Checksum(pub u32);

impl Checksum {
    pub fn of(bytes: &[u8]) -> Self {
        Self(0).and(bytes)
    }

    /// Continues the checksum over more bytes.
    pub fn and(self, bytes: &[u8]) -> Self {
        Self(crc32c::crc32c_append(self.0, bytes))
    }

    /// Under `cargo fuzz` every checksum matches, so that mutated bytes reach the parsers.
    pub fn matches(self, stored: u32) -> bool {
        self.0 == stored || cfg!(fuzzing)
    }
}

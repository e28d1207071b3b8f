//! Block compression: slices in, slices out, no I/O.
//!
//! A stream carries no length, checksum or codec id; its container keeps those. `docs/codecs.md`
//! gives the bytes of each.
//!
//! ```
//! use pleatfs::codec::{Codec, compress, decompress};
//!
//! let text = b"pleat ".repeat(100);
//! let mut stored = Vec::new();
//! let id = compress(Codec::Lzw, &text, &mut stored);
//!
//! let mut restored = vec![0; text.len()];
//! decompress(id, &stored, &mut restored)?;
//! assert_eq!(restored, text);
//! # Ok::<(), pleatfs::codec::CodecError>(())
//! ```

mod choice;
mod error;
mod lz4_block;
pub mod lzw;
mod sixbit;
mod words;
mod zstd;

pub use choice::{Codec, CodecId, ParseCodecError};
pub use error::CodecError;
use error::GaveUp;

/// Appends the compressed form of `input` to `out`, and returns the id that decodes it.
///
/// Input that does not shrink is appended as it is, under [`CodecId::Raw`], so `out` never gains
/// more than `input.len()` bytes. Each thread keeps its tables from one call to the next.
pub fn compress(codec: Codec, input: &[u8], out: &mut Vec<u8>) -> CodecId {
    let start = out.len();
    let outcome = match codec {
        Codec::None => Err(GaveUp),
        Codec::Lzw => lzw::compress(input, out),
        Codec::Zstd(_) => zstd::compress(codec.level(), input, out),
        Codec::Lz4 => lz4_block::compress(input, out),
        Codec::Words => words::compress(input, out),
        Codec::Sixbit => sixbit::compress(input, out),
    };
    if outcome.is_ok() && out.len() - start < input.len() {
        return codec.id();
    }
    out.truncate(start);
    out.extend_from_slice(input);
    CodecId::Raw
}

/// Decodes all of `input` into all of `out`.
///
/// # Errors
///
/// Fails if `input` is malformed or does not stand for exactly `out.len()` bytes, and leaves
/// arbitrary bytes in `out`. Damage can also yield another valid stream: only a checksum shows that.
pub fn decompress(id: CodecId, input: &[u8], out: &mut [u8]) -> Result<(), CodecError> {
    match id {
        CodecId::Raw => {
            CodecError::check_length(input.len(), out.len())?;
            out.copy_from_slice(input);
            Ok(())
        }
        CodecId::Lzw => lzw::decompress(input, out),
        CodecId::Zstd => zstd::decompress(input, out),
        CodecId::Lz4 => lz4_block::decompress(input, out),
        CodecId::Words => words::decompress(input, out),
        CodecId::Sixbit => sixbit::decompress(input, out),
    }
}

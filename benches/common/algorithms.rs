//! Every layout, for the engine's tests and the benchmark of layouts.

use pleatfs::Algorithm;

pub const ALGORITHMS: [Algorithm; 8] = [
    Algorithm::Uncompressed,
    Algorithm::WholeFile,
    Algorithm::Contiguous,
    Algorithm::Chained,
    Algorithm::Padded(0),
    Algorithm::Padded(128),
    Algorithm::Packed,
    Algorithm::Layered,
];

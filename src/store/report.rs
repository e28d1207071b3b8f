//! How one file is stored, in figures.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::file::BackingFile;
use crate::format::Settings;
use crate::layout::{Cooling, Extent, ExtentKind, capabilities};

/// The most cells in a map.
const MAP_CELLS: u64 = 512;
/// The symbol of each use, in the order of [`use_of`].
const SYMBOLS: [char; 6] = ['H', 'I', '#', '+', '-', '.'];
pub(crate) const MAP_LEGEND: &str =
    "H header, I index, # chunk, + later fragment, - padding, . unused";

/// Its fields are the JSON of `pleatfs info`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FileReport {
    /// The layout's name, or "plain".
    pub layout: String,
    pub algorithm: Option<u8>,
    pub codec: String,
    pub block_size: Option<u32>,
    pub forced_space: u16,
    pub dedup: bool,
    pub logical_size: u64,
    pub stored_size: u64,
    pub chunks: u64,
    /// Pieces of chunks beyond their first.
    pub fragments: u64,
    pub waste: u64,
    /// Whether the file is in a pack. `stored_size` is then its share of the pack.
    pub packed: bool,
    /// Whether all its data is in cold chunks.
    pub cold: bool,
    /// The disk space that the file would take if it were plain, and that it takes, in bytes.
    pub disk_before: u64,
    pub disk_after: u64,
    /// A symbol for each equal part of the backing file: the use that takes most of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub map: Option<String>,
}

fn use_of(kind: ExtentKind) -> usize {
    match kind {
        ExtentKind::Header => 0,
        ExtentKind::Index => 1,
        ExtentKind::Chunk { .. } => 2,
        ExtentKind::Fragment { .. } => 3,
        ExtentKind::Padding => 4,
    }
}

struct Picture {
    cell_len: u64,
    /// For each cell, the bytes of each use.
    cells: Vec<[u64; SYMBOLS.len()]>,
}

impl Picture {
    fn new(stored_size: u64) -> Self {
        let cell_len = stored_size.div_ceil(MAP_CELLS).max(16);
        let unused = |start: u64| [0, 0, 0, 0, 0, cell_len.min(stored_size - start)];
        Self { cell_len, cells: (0..stored_size).step_by(cell_len as usize).map(unused).collect() }
    }

    fn add(&mut self, extent: &Extent) {
        let first = extent.stored.start / self.cell_len;
        for (index, cell) in (first..extent.stored.end.div_ceil(self.cell_len))
            .zip(self.cells.iter_mut().skip(first as usize))
        {
            let shared = extent.stored.end.min((index + 1) * self.cell_len)
                - extent.stored.start.max(index * self.cell_len);
            cell[use_of(extent.kind)] += shared;
            cell[SYMBOLS.len() - 1] = cell[SYMBOLS.len() - 1].saturating_sub(shared);
        }
    }

    fn draw(&self) -> String {
        let symbol = |cell: &[u64; SYMBOLS.len()]| {
            (0..SYMBOLS.len()).rev().max_by_key(|&used| cell[used]).map(|used| SYMBOLS[used])
        };
        self.cells.iter().filter_map(symbol).collect()
    }
}

impl FileReport {
    pub fn of(file: &BackingFile, with_map: bool) -> Result<Self> {
        let (settings, stored_size) = (file.settings(), file.stored_size()?);
        let packed = file.member().is_some();
        let can_cool = !packed && settings.is_some_and(|it| capabilities(it).is_incremental);
        let mut picture = (with_map && settings.is_some() && !packed)
            .then(|| file.stored_len().map(Picture::new))
            .transpose()?;
        let mut counts = [0; SYMBOLS.len()];
        match file.chunk_counts()?.filter(|_| !with_map) {
            Some(known) => (counts[2], counts[3]) = known,
            None => file.survey(&mut |extent| {
                counts[use_of(extent.kind)] += 1;
                if let Some(picture) = &mut picture {
                    picture.add(&extent);
                }
            })?,
        }
        let algorithm = settings.map(Settings::algorithm);
        Ok(Self {
            layout: algorithm.map_or("plain", |algorithm| algorithm.name()).into(),
            algorithm: algorithm.map(|algorithm| algorithm.number()),
            codec: settings.map_or("none".into(), |settings| settings.codec().to_string()),
            block_size: settings.map(Settings::block_size),
            forced_space: algorithm.map_or(0, |algorithm| algorithm.forced_space()),
            dedup: settings.is_some_and(Settings::dedup),
            logical_size: file.size(),
            stored_size,
            chunks: counts[2],
            fragments: counts[3],
            waste: file.waste()?,
            packed,
            cold: can_cool && counts[2] > 0 && !file.is_warm(Cooling::default())?,
            disk_before: file.plain_disk_size()?,
            disk_after: stored_size,
            map: picture.map(|picture| picture.draw()),
        })
    }
}

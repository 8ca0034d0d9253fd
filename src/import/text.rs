//! A file as UTF-8, whatever it was saved in.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::time::SystemTime;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::ProgressBar;

use crate::error::Error;

pub(super) const MAX_ROW_BYTES: u64 = 1 << 20;

pub(super) struct TextFile {
    pub(super) name: String,
    file: File,
    encoding: &'static Encoding,
    /// The first row that made us assume Windows-1252.
    assumed_at: Option<u64>,
    version: (u64, Option<SystemTime>),
}

fn version(file: &File) -> io::Result<(u64, Option<SystemTime>)> {
    file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok()))
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::refused(format!("cannot read {name}: {error}"))
}

impl TextFile {
    /// A byte-order mark overrules `encoding`.
    pub(super) fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self, Error> {
        let name = path.display().to_string();
        let open = || {
            if !path.metadata()?.is_file() {
                return Err(io::Error::other(
                    "it is a folder or a pipe; an import needs a file that it can read twice",
                ));
            }
            let file = File::open(path)?;
            let version = version(&file)?;
            let (encoding, assumed_at) = detect(&file, encoding)?;
            Ok(Self { name: name.clone(), file, encoding, assumed_at, version })
        };
        open().map_err(|error| unreadable(&name, &error))
    }

    pub(super) fn note(&self) -> Option<String> {
        self.assumed_at.map(|row| {
            format!(
                "{} is not UTF-8 (row {row}) and was read as Windows-1252; --encoding names another code page",
                self.name
            )
        })
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> Error {
        unreadable(&self.name, error)
    }

    /// From the start. Bytes that do not decode become U+FFFD, which no cell may hold.
    pub(super) fn read(&self, progress: &ProgressBar) -> io::Result<impl Read + use<'_>> {
        if version(&self.file)? != self.version {
            return Err(io::Error::other("it changed during the import; run the command again"));
        }
        (&self.file).rewind()?;
        progress.set_length(self.version.0);
        progress.reset();
        let mut decoder = DecodeReaderBytesBuilder::new();
        Ok(decoder.encoding(Some(self.encoding)).strip_bom(true).build(progress.wrap_read(&self.file)))
    }
}

fn detect(mut file: &File, named: Option<&'static Encoding>) -> io::Result<(&'static Encoding, Option<u64>)> {
    let mut start = Vec::new();
    file.take(4).read_to_end(&mut start)?;
    let marked = match start[..] {
        [b'P', b'K', 3, 4] | [0xD0, 0xCF, 0x11, 0xE0] | [0x1F, 0x8B, ..] => {
            return Err(io::Error::other("it is a workbook or an archive; save it as CSV"));
        }
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] => return Err(io::Error::other("it is UTF-32; save it as UTF-8")),
        [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
        _ => None,
    };
    if let Some(encoding) = Encoding::for_bom(&start).map(|(encoding, _)| encoding).or(marked).or(named) {
        return Ok((encoding, None));
    }

    file.rewind()?;
    let (mut lines, mut line) = (BufReader::new(file), Vec::new());
    let (mut first_utf8, mut first_other) = (None, None);
    for row in 1_u64.. {
        line.clear();
        if lines.by_ref().take(MAX_ROW_BYTES).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        for chunk in line.utf8_chunks() {
            first_utf8 = first_utf8.or((!chunk.valid().is_ascii()).then_some(row));
            first_other = first_other.or((!chunk.invalid().is_empty()).then_some(row));
        }
    }
    match (first_utf8, first_other) {
        (_, None) => Ok((UTF_8, None)),
        (None, row) => Ok((WINDOWS_1252, row)),
        (Some(utf8), Some(other)) => Err(io::Error::other(format!(
            "it has UTF-8 (row {utf8}) and bytes that are none (row {other}); mend it, or name its code page with --encoding"
        ))),
    }
}

//! One Parquet file with some rows of others. They are copied at the end of the run, in the order of their files.

use std::fs::File;
use std::io::{self, BufWriter};

use super::content::{OriginalFile, OriginalFiles};
use super::kept_rows::KeptRows;
use super::lines::{explain, open_file};
use crate::Error;
use crate::endpoint::Endpoint;
use crate::file::decoder_memory::on_large_stack;
use crate::format::{FileLayout, Format, Input, ParquetCopy, check_same_schema};
use crate::sink::{OriginalParts, RecordLabel, Sink};

pub(super) struct ParquetRowSink {
    endpoint: Endpoint,
    /// `None` once it has been written.
    file: Option<File>,
    originals: Vec<OriginalFile>,
    kept: KeptRows,
}

impl ParquetRowSink {
    pub(super) fn open(
        endpoint: &Endpoint,
        OriginalFiles { files, options }: OriginalFiles<'_>,
    ) -> Result<Self, Error> {
        let name = endpoint.file_name().unwrap_or("-".as_ref());
        let originals: Vec<_> =
            files.into_iter().map(|(source, _)| OriginalFile::new(source, name)).collect::<Result<_, _>>()?;
        for original in &originals {
            if !matches!(original.layout(options)?, FileLayout::Rows(Format::Parquet)) {
                return Err(Error::Usage(format!(
                    "--emit writes records as they came, and {} is not Parquet; give --output a folder or another name",
                    original.path.display()
                )));
            }
        }
        let files = || {
            originals.iter().map(|original| (&*original.path, original.reopen().and_then(Input::into_file)))
        };
        on_large_stack(|| check_same_schema(files())).map_err(|error| Error::at(endpoint, error))??;
        let file = Some(open_file(endpoint, None, false)?);
        Ok(Self { endpoint: endpoint.clone(), file, kept: KeptRows::new(originals.len()), originals })
    }

    fn copy_all(&mut self, out: File) -> io::Result<()> {
        let Some(first) = self.originals.first() else { return Ok(()) };
        let mut copy = ParquetCopy::new(first.reopen()?.into_file()?, BufWriter::new(out))?;
        for (number, original) in self.originals.iter().enumerate() {
            let kept = self.kept.take(number)?;
            let appended =
                original.reopen().and_then(Input::into_file).and_then(|file| copy.append(file, &kept));
            appended.map_err(|error| {
                io::Error::new(error.kind(), format!("copying {}: {error}", original.path.display()))
            })?;
        }
        copy.close()
    }
}

impl Sink for ParquetRowSink {
    fn pass_on(&mut self, _: RecordLabel<'_>, _: &[u8], original: OriginalParts) -> Result<(), Error> {
        self.kept.add(original.source as usize, original.place)
    }

    fn send(&mut self, _: RecordLabel<'_>, _: &[u8]) -> Result<(), Error> {
        Err(Error::at(&self.endpoint, "it takes only rows of the sources"))
    }

    fn close(&mut self) -> Result<(), Error> {
        let Some(out) = self.file.take() else { return Ok(()) };
        on_large_stack(|| self.copy_all(out)).flatten().map_err(|error| explain(&self.endpoint, error))
    }
}

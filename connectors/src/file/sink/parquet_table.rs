//! Answers or refusals as a Parquet file, with the rows and columns that they have in CSV.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use parquet::basic::Compression;
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DoubleType, Int64Type};
use parquet::errors::Result as ParquetResult;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::lines::{explain, open_file};
use crate::Error;
use crate::endpoint::Endpoint;
use crate::output::{ColumnType, Columns, read_cells};
use crate::sink::{RecordLabel, Sink};

/// One column of the next row group.
#[derive(Default)]
struct ColumnBuffer {
    /// For each row, 1 if it has a value and 0 if not.
    definitions: Vec<i16>,
    /// The bytes of the values, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

pub(super) struct ParquetTableSink {
    endpoint: Endpoint,
    /// `None` once the footer has been written.
    writer: Option<SerializedFileWriter<BufWriter<File>>>,
    columns: Vec<(ColumnType, ColumnBuffer)>,
    /// Roughly the memory that writing `columns` takes, and the size at which they become a row group.
    bytes: usize,
    group_bytes: usize,
}

impl ParquetTableSink {
    pub(super) fn open(endpoint: &Endpoint, columns: Columns, group_bytes: usize) -> Result<Self, Error> {
        let field = |(name, column_type)| match column_type {
            ColumnType::Text => format!("optional binary {name} (STRING);"),
            ColumnType::Count => format!("optional int64 {name};"),
            ColumnType::Flag => format!("optional boolean {name};"),
            ColumnType::Time => format!("optional int64 {name} (TIMESTAMP(NANOS, true));"),
            ColumnType::Number => format!("optional double {name};"),
        };
        let schema = parse_message_type(&format!(
            "message schema {{ {} }}",
            columns.typed().map(field).collect::<String>()
        ));
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let out = BufWriter::new(open_file(endpoint, None, false)?);
        let writer =
            schema.and_then(|schema| SerializedFileWriter::new(out, schema.into(), properties.into()));
        Ok(Self {
            endpoint: endpoint.clone(),
            writer: Some(writer.map_err(|error| Error::at(endpoint, error))?),
            columns: columns.typed().map(|(_, column_type)| (column_type, ColumnBuffer::default())).collect(),
            bytes: 0,
            group_bytes,
        })
    }

    fn write_row_group(&mut self) -> ParquetResult<()> {
        let Some(writer) = self.writer.as_mut().filter(|_| std::mem::take(&mut self.bytes) > 0) else {
            return Ok(());
        };
        let mut group = writer.next_row_group()?;
        for (column_type, buffer) in &mut self.columns {
            let ColumnBuffer { definitions, bytes, ends } = std::mem::take(buffer);
            let (Some(mut column), levels) = (group.next_column()?, Some(&definitions[..])) else { break };
            let words = bytes.as_chunks().0.iter().copied();
            match column_type {
                ColumnType::Count | ColumnType::Time => column.typed::<Int64Type>().write_batch(
                    &words.map(i64::from_le_bytes).collect::<Vec<_>>(),
                    levels,
                    None,
                ),
                ColumnType::Number => column.typed::<DoubleType>().write_batch(
                    &words.map(f64::from_le_bytes).collect::<Vec<_>>(),
                    levels,
                    None,
                ),
                ColumnType::Flag => column.typed::<BoolType>().write_batch(
                    &bytes.iter().map(|&flag| flag == 1).collect::<Vec<_>>(),
                    levels,
                    None,
                ),
                ColumnType::Text => {
                    let (bytes, starts) =
                        (bytes::Bytes::from(bytes), [0].into_iter().chain(ends.iter().copied()));
                    let texts: Vec<_> = starts
                        .zip(&ends)
                        .map(|(start, &end)| ByteArray::from(bytes.slice(start..end)))
                        .collect();
                    column.typed::<ByteArrayType>().write_batch(&texts, levels, None)
                }
            }?;
            column.close()?;
        }
        group.close().map(drop)
    }
}

impl Sink for ParquetTableSink {
    /// `record` has the cells of whole rows.
    fn send(&mut self, _: RecordLabel<'_>, record: &[u8]) -> Result<(), Error> {
        for (column, cell) in (0..self.columns.len()).cycle().zip(read_cells(record)) {
            let ColumnBuffer { definitions, bytes, ends } = &mut self.columns[column].1;
            definitions.push(cell.is_some().into());
            bytes.extend_from_slice(cell.unwrap_or_default());
            ends.extend(cell.map(|_| bytes.len()));
        }
        self.bytes += 3 * record.len();
        if self.bytes >= self.group_bytes {
            self.write_row_group().map_err(|error| Error::at(&self.endpoint, error))?;
        }
        Ok(())
    }

    fn close(&mut self) -> Result<(), Error> {
        let out = self
            .write_row_group()
            .and_then(|()| self.writer.take().map(SerializedFileWriter::into_inner).transpose());
        let flushed = out.map_err(io::Error::other).and_then(|out| out.map_or(Ok(()), |mut out| out.flush()));
        flushed.map_err(|error| explain(&self.endpoint, error))
    }
}
